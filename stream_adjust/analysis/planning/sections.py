"""Which sections lower the trace of the cofactors most for their length.

A section that is levelled once in each planned epoch adds `L Lᵀ` to the normal matrix. With R
taking the parameters to the velocities, the trace falls by `tr((I + G)⁻¹ M)`, where `G = LᵀQL`
and `M = (RQL)ᵀ(RQL)`. G comes from the selected inverse. M would cost a solve per section, so a
random projection of it makes a short list, and only that list is worked out in full.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.solve import solve
from stream_adjust.analysis.planning.candidates import Candidates
from stream_adjust.analysis.quality import QuantityField
from stream_adjust.analysis.study import table_of
from stream_adjust.model.result import Columns

_PROBES = 48
_SHORT_LIST = 8
_NO_GAIN = 1e-12  # of the trace


def best_sections(
    solution: Solution, times_us: Sequence[int], candidates: Candidates, count: int
) -> Columns:
    """Choose sections one after the other, each the best given those before it.

    The aim is the velocities, or the heights if there are none. A section must lie within one
    part of the network, between benchmarks whose whole motion is determined.
    """
    estimability, start, end = solution.estimability, candidates.start, candidates.end
    whole = np.asarray(estimability.determined.all(axis=1))
    usable = (
        whole[start] & whole[end] & (estimability.component[start] == estimability.component[end])
    )
    candidates = candidates.select(usable)
    kind = "velocity" if QuantityField.of(solution).diagonal.any() else "height"
    rows = []
    if len(candidates.start) and count and QuantityField.of(solution, kind).diagonal.any():
        field = QuantityField.of(_with_edges(solution, candidates), kind)
        search, ids = (
            _GreedySelection(field, times_us, candidates),
            solution.prior.graph.benchmarks.ids,
        )
        trace, scale, ground = float(field.diagonal.sum()), field.uncertainty.scale, 0.0
        if field.uncertainty.ground is not None:  # More levelling does not lessen its part.
            ground = max(np.nansum(field.sd**2) / (scale**2 or np.inf) - trace, 0.0)
        for _ in range(min(count, len(candidates.start))):
            chosen, gain = search.take_best()
            if gain <= _NO_GAIN * trace:
                break
            first, second, _, length_km, action = (column[chosen] for column in candidates)
            rms_sd = scale * np.sqrt((trace + ground - gain) / field.known.sum())
            percent = 100 * gain / (trace + ground)
            rows.append((ids[first], ids[second], action, length_km, percent, rms_sd))
            trace -= gain
    after = "rms_velocity_sd_mm_yr" if kind == "velocity" else "rms_height_sd_mm"
    texts, numbers = ("from", "to", "action"), ("length_km", "gain_percent", after)
    return table_of(rows, **dict.fromkeys(texts, str), **dict.fromkeys(numbers, float))


def _with_edges(solution: Solution, candidates: Candidates) -> Solution:
    """The same solution on a graph that has the candidates, for their blocks of the inverse."""
    prior = solution.prior
    graph = prior.graph.extended(prior.graph.benchmarks, candidates.start, candidates.end)
    if graph is prior.graph:
        return solution
    return replace(solve(prior.grown(graph), solution.options), vtpv=solution.vtpv)


class _GreedySelection:
    """G and the projected M of every candidate, kept up to date as sections are taken."""

    def __init__(
        self, field: QuantityField, times_us: Sequence[int], candidates: Candidates
    ) -> None:
        self._field, self._ends = field, (candidates.start, candidates.end)
        terms, origin = field.solution.terms, field.solution.prior.coverage.origin_us
        common = np.full(len(times_us), max(times_us))
        root = np.linalg.qr(terms.basis(np.array(times_us), common), mode="r")
        weight = candidates.variance_mm2[:, None, None] ** -0.5
        self._rows = [
            sign * weight * (root @ terms.shift(np.full(len(end), common[0]), origin[end]))
            for sign, end in zip((-1, 1), self._ends, strict=True)
        ]
        length = candidates.length_km
        usual = np.nanmedian(length) if np.isfinite(length).any() else 1.0
        self._cost = np.where(np.isfinite(length), length, usual)
        self._taken = np.zeros(len(length), bool)
        self._losses: list[np.ndarray] = []  # Q has lost U Uᵀ for each U in here
        self._probes = _probes(field)
        self._responses = field.spread(self._probes)
        self._inner = np.eye(len(root)) + self._own_cofactors()
        self._outer = np.zeros_like(self._inner)
        for column in range(0, self._probes.shape[1], 8):
            seen = self._seen(self._responses[:, :, column : column + 8])
            self._outer += seen @ seen.mT

    def _seen(self, vectors: np.ndarray) -> np.ndarray:
        """`Lᵀ · vectors` for every candidate."""
        return self._rows[0] @ vectors[self._ends[0]] + self._rows[1] @ vectors[self._ends[1]]

    def _own_cofactors(self) -> np.ndarray:
        solution, (start, end), (at_start, at_end) = self._field.solution, self._ends, self._rows
        system, inverse = solution.system, solution.system.pinned_inverse
        off = inverse.off[solution.prior.graph.edges(start, end)]
        cross = at_start @ np.where((start < end)[:, None, None], off, off.mT) @ at_end.mT
        total = cross + cross.mT + at_start @ inverse.diagonal[start] @ at_start.mT
        total += at_end @ inverse.diagonal[end] @ at_end.mT
        border = self._seen(system.columns)
        shared = system.inverse if len(system.inverse) == 1 else system.inverse[system.group[start]]
        return total + border @ shared @ border.mT

    def _response(self, listed: np.ndarray) -> np.ndarray:
        """The present `Q L` of some candidates, of shape (benchmarks, terms, candidates, rank)."""
        size, rank = self._responses.shape[:2], self._inner.shape[1]
        units = np.zeros((*size, len(listed), rank))
        for rows, end in zip(self._rows, self._ends, strict=True):
            units[end[listed], :, np.arange(len(listed))] = rows[listed].mT
        units = units.reshape(*size, -1)
        response = self._field.solution.system.apply_cofactor(units)
        if self._losses:
            losses = np.concatenate(self._losses, axis=2)
            touched = np.union1d(self._ends[0][listed], self._ends[1][listed])
            shares = np.tensordot(losses[touched], units[touched], ((0, 1), (0, 1)))
            response -= np.tensordot(losses, shares, 1)
        return response.reshape(*size, len(listed), rank)

    def take_best(self) -> tuple[int, float]:
        """Add the best candidate to the network. Returns it, and what the trace loses."""
        merit = np.einsum("caa->c", np.linalg.solve(self._inner, self._outer)) / self._cost
        listed = np.argsort(np.where(self._taken, np.inf, -merit), kind="stable")[:_SHORT_LIST]
        listed = listed[~self._taken[listed]]
        response = self._response(listed)
        effect = np.einsum("nk,nkca->cna", self._field.rows, response)
        gain = np.einsum("caa->c", np.linalg.solve(self._inner[listed], effect.mT @ effect))
        best = int((gain / self._cost[listed]).argmax())
        root = np.linalg.cholesky(np.linalg.inv(self._inner[listed[best]]))
        self._lose(response[:, :, best] @ root)
        self._taken[listed[best]] = True
        return int(listed[best]), float(gain[best])

    def _lose(self, loss: np.ndarray) -> None:
        """Follow `Q ← Q - loss · lossᵀ`."""
        seen, probed = self._seen(loss), self._probes.T @ self._field.gather(loss)
        cross = self._seen(np.tensordot(self._responses, probed, 1)) @ seen.mT
        self._outer += seen @ (probed.T @ probed) @ seen.mT - cross - cross.mT
        self._inner -= seen @ seen.mT
        self._responses -= np.tensordot(loss, probed.T, 1)
        self._losses.append(loss)


def _probes(field: QuantityField) -> np.ndarray:
    """Ω such that `|Ωᵀz|²` is about `|z|²`, and nearest to it for the weakest patterns."""
    size = len(field.rows)
    if size <= 4 * _PROBES:
        return np.eye(size)
    half, draw = _PROBES // 2, np.random.default_rng(0)
    weak = np.linalg.qr(field.apply(draw.standard_normal((size, half))))[0]
    rest = draw.standard_normal((size, half)) / np.sqrt(half)
    return np.hstack([weak, rest - weak @ (weak.T @ rest)])
