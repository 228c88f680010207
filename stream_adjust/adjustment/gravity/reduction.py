"""An epoch's normal equations on its stations, with the meters' unknowns eliminated."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from stream_adjust.adjustment.gravity.campaign_fit import CampaignFit
from stream_adjust.adjustment.gravity.normals import EpochNormals, uncoupled
from stream_adjust.adjustment.gravity.scales import TRUE_SCALE, Scales
from stream_adjust.adjustment.gravity.solution import as_sparse
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.linalg import BlockMatrix
from stream_adjust.observations.gravity.ties import Parameter

# Eliminating a scale couples every pair of stations. A larger epoch keeps its border as unknowns.
MOST_COUPLED = 500


def on_stations(fit: CampaignFit, meters: Sequence[str] = ()) -> EpochNormals:
    """The normals of the ties and of the accepted absolute values, about the epoch's solution.

    The scales of some `meters` stay unknowns, whether the epoch has estimated them or not.
    """
    normals, ties = fit.normals, fit.normals.ties
    count, relative = len(ties.gravity), len(ties.start)
    accepted = ~np.isin(ties.end[relative:], fit.biases)
    station, root = normals.absolute[accepted], 1 / ties.sigma[relative:][accepted]
    residual = fit.residual[relative:][accepted]
    absolute = Normals(
        uncoupled(np.bincount(station, root**2, count)[:, None, None] * 1.0),
        np.bincount(station, root * residual, count)[:, None] * 1.0,
        float(residual @ residual),
        len(station),
    )
    stations, gravity = ties.occupations.stations, fit.values[:count]
    scales, excess, values = *_scales(fit, meters), fit.border.fit.values
    found = [values[fit.place[scale][0]] if scale in fit.place else 0.0 for scale in scales]
    about = dict(zip(meters, ((found + excess**2) / (1 + excess) ** 2).tolist(), strict=True))
    own = _ties(fit, meters)
    return EpochNormals(stations, ties.level, gravity, normals.component, own, absolute, about)


def on_scales(fit: CampaignFit, meters: Sequence[str]) -> Scales:
    """What the epoch says of some meters' scales, whatever the gravity of its stations."""
    ties, (scales, excess) = fit.normals.ties, _scales(fit, meters)
    border = CampaignFit(fit.normals, list(dict.fromkeys([*scales, *fit.given])), fit.biases).border
    own = border.columns(slice(len(scales))).given(border.columns(slice(len(scales), None)))
    rows = np.column_stack([own.design * (1 + excess) ** 2, own.observed + own.design @ excess**2])
    held = [
        x.meter for x, size in zip(scales, own.size, strict=True) if size and x not in fit.place
    ]
    basis = {*held, *(TRUE_SCALE for meter in ties.meters if meter not in meters)}
    lone = len(ties.gravity) < 2
    return Scales.of(meters, own.fit.basis.T @ rows, set() if lone else basis or {TRUE_SCALE})


def _scales(fit: CampaignFit, meters: Sequence[str]) -> tuple[list[Parameter], np.ndarray]:
    """Some meters' scales, and where they are linearised. There `du = ds / (1 + excess)²`."""
    ties = fit.normals.ties
    excess = ties.excess[[ties.meters.index(meter) for meter in meters]]
    return [Parameter("scale", meter, 1) for meter in meters], excess


def _ties(fit: CampaignFit, meters: Sequence[str]) -> Normals:
    """The normals of the ties, less the part of `vᵀPv` that no gravity would change."""
    normals, ties = fit.normals, fit.normals.ties
    count, relative = len(ties.gravity), ties.meter[:, None] >= 0
    biases = [error for error in fit.biases if error not in ties.occupations.absolute]
    scales, excess = _scales(fit, meters)
    alone = CampaignFit(normals, list(dict.fromkeys([*scales, *fit.given])), biases, ties_only=True)
    columns = np.column_stack([alone.columns, fit.residual]) * relative
    columns[:, : len(scales)] *= (1 + excess) ** 2
    coupling, corner = normals.transposed @ (alone.row_scale * columns), columns.T @ columns
    weight, drifts = (
        as_sparse(normals.weight(alone.scale)),
        count + np.flatnonzero(alone.active[count:]),
    )
    # The last row and column carry the right-hand side and vᵀPv through the elimination.
    if count <= MOST_COUPLED:
        whole = np.block([[weight.toarray(), coupling], [coupling.T, corner]])
        others = len(coupling) + len(scales)
        gone = np.r_[drifts, others : len(whole) - 1]
        kept = np.r_[:count, len(coupling) : others, -1]
        lower = np.linalg.cholesky(whole[np.ix_(gone, gone)])
        lost = scipy.linalg.solve_triangular(lower, whole[np.ix_(gone, kept)], lower=True)
        reduced = scipy.sparse.coo_array(whole[np.ix_(kept, kept)] - lost.T @ lost)
    else:
        whole = scipy.sparse.block_array([[weight, coupling], [coupling.T, corner]], format="csr")
        gone, kept = drifts, np.r_[:count, len(coupling) : whole.shape[0]]
        lost = whole[gone][:, kept] / np.sqrt(whole.diagonal()[gone, None])
        reduced = (whole[kept][:, kept] - lost.T @ lost).tocoo()
    (first, second), values, last = np.array(reduced.coords, np.int64), reduced.data, len(kept) - 1
    edge, diagonal = (first < second) & (second < last), reduced.diagonal()
    blocks = diagonal[:-1, None, None], values[edge, None, None]
    return Normals(
        BlockMatrix(first[edge], second[edge], *blocks),
        np.bincount(first, values * (second == last), last + 1)[:-1, None] * 1.0,
        float(diagonal[-1]) - alone.border.fit.vtpv,
        alone.rank - len(gone),
    )
