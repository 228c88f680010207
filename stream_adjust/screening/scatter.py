"""How much the misclosures of earlier epochs have scattered, against the stated σ."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special.cython_special import chdtrc  # for scalars, and far quicker than the ufunc

from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.screening.single_epoch import EpochAdjustment

_STATED_DOF = 8  # what a stated σ counts for: it is taken to be right within about a quarter
_DOUBTED, _REFUTED = 0.05, 0.001  # levels at which screening allows for more, and a result warns
_WORTH_A_WARNING = 1.5  # times the stated σ
_MOST_GROUPS = 64
_ROUNDING = 1e-4  # by which a sum of redundancy numbers may fall short of a whole number
_NEGLIGIBLE = 0.1  # of vᵀPv in one section


class LearnedVariance(NamedTuple):
    """The variance factor of each observation, at least 1, and how well these are known."""

    factor: np.ndarray
    dof: int


def fits_a_priori(vtpv: float, dof: float, level: float = 0.01) -> bool:
    """Whether `vᵀPv` is small enough for the a priori standard deviations."""
    return dof <= 0 or vtpv <= dof or bool(chdtrc(float(dof), float(vtpv)) >= level)


@dataclass(frozen=True, eq=False)
class Scatter:
    """`vᵀPv` and the redundancy of each group, summed over epochs that were adjusted alone."""

    groups: dict[str, tuple[float, float]] = field(default_factory=dict)

    def learned(self, observations: WeightedLevelling) -> LearnedVariance | None:
        """The variances to screen an epoch with; None while the stated ones will do."""
        doubted = {
            name: own for name, own in self.groups.items() if not fits_a_priori(*own, _DOUBTED)
        }
        if not doubted:
            return None
        factor, dofs = np.ones(len(observations)), []
        for name, rows in _members(observations).items():
            if name in doubted:
                vtpv, dof = (own + _STATED_DOF for own in doubted[name])
                factor[rows] = vtpv / dof
                dofs.append(int(dof + _ROUNDING))
        return LearnedVariance(factor, min(dofs)) if dofs else None

    def added(
        self, observations: WeightedLevelling, fit: EpochAdjustment, censored: dict[int, float]
    ) -> "Scatter":
        """With one more epoch. `censored` has the w² to count for rows that the fit lacks."""
        geometry = fit.geometry
        if not geometry.dof and not censored:
            return self
        if not censored and not observations.blocks and observations.levelling.group is None:
            return self._plus({"": (fit.vtpv, geometry.redundancy)})
        square = fit.misfit_mm * fit.weighted_misfit
        redundancy = geometry.checks[: len(square)] * geometry.sigma_mm**2
        if observations.blocks:
            redundancy *= geometry.dof / max(redundancy.sum(), 1e-300)
        square[list(censored)], redundancy[list(censored)] = list(censored.values()), 1.0
        return self._summed(observations, square, redundancy)

    def with_runs(
        self, observations: WeightedLevelling, fit: EpochAdjustment, slack_mm: np.ndarray
    ) -> "Scatter":
        """With only the sections whose runs are so close in time that no motion lies between."""
        geometry, section = fit.geometry, fit.geometry.section
        moved = (slack_mm - geometry.section_means(slack_mm)[section]) ** 2 * geometry.weight
        weight = geometry.weight * (geometry.by_section(moved) < _NEGLIGIBLE)[section]
        square = weight * (fit.observed_mm - geometry.sign * fit.rise_mm[section]) ** 2
        redundancy = (weight > 0) * (1 - weight / geometry.section_weight[section])
        return self._summed(observations, square, redundancy)

    def _summed(
        self, observations: WeightedLevelling, square: np.ndarray, redundancy: np.ndarray
    ) -> "Scatter":
        members = _members(observations).items()
        return self._plus(
            {name: (square[own].sum(), redundancy[own].sum()) for name, own in members}
        )

    def _plus(self, sums: dict[str, tuple[float, float]]) -> "Scatter":
        groups = dict(self.groups)
        for name, (vtpv, dof) in sums.items():
            earlier = groups.pop(name, (0.0, 0.0))
            groups[name] = earlier[0] + float(vtpv), earlier[1] + float(dof)
        while len(groups) > _MOST_GROUPS:  # The longest unused go.
            del groups[next(iter(groups))]
        return Scatter(groups)

    def warnings(self) -> list[str]:
        """A sentence for each group whose stated standard deviations are clearly too small."""
        return [
            f"the stated standard deviations{f' of group {name}' * bool(name)} are about "
            f"{np.sqrt(vtpv / dof):.1f} times too small for the misclosures, so screening goes by "
            "those instead; raise sigma_km_mm or the column sigma_mm"
            for name, (vtpv, dof) in sorted(self.groups.items())
            if dof >= _STATED_DOF
            and vtpv > _WORTH_A_WARNING**2 * dof
            and not fits_a_priori(vtpv, dof, _REFUTED)
        ]


def _members(observations: WeightedLevelling) -> dict[str, np.ndarray | slice]:
    if observations.levelling.group is None:
        return {"": slice(None)}
    names = np.array(observations.group_names(), object)
    return {name: names == name for name in sorted(set(names))}
