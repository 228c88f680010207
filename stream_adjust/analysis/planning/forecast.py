"""The solution that planned epochs are expected to give. Cofactors need no measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.adjustment.options import AS_CONFIGURED, SolveOptions
from stream_adjust.adjustment.prior import HeightNormals, Prior
from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.update import extended_graph, update
from stream_adjust.noise.schedules import with_epochs
from stream_adjust.observations.levelling import WeightedLevelling

_OBSERVATIONS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Forecast:
    """A network with all its values set to zero, and the σ₀ that it is expected to show.

    Any ground noise of its prior goes on through the epochs to come.
    """

    prior: Prior
    options: SolveOptions = AS_CONFIGURED
    sigma0: float = 1.0

    @classmethod
    def after(cls, solution: Solution) -> Self:
        """Continue from a real solution, with its σ₀ and its variance components."""
        prior = solution.prior
        zeros = np.zeros_like(prior.values)

        def at_rest(own: Normals) -> Normals:
            return replace(own, right_hand_side=np.zeros_like(own.right_hand_side), vtpv=0.0)

        normals = {name: at_rest(own) for name, own in prior.normals.items()}
        heights = prior.heights and HeightNormals(at_rest(prior.heights.normals), zeros)
        prior = replace(prior, values=zeros, normals=normals, heights=heights)
        return cls(prior, solution.options, solution.scale or 1.0)

    def plus(self, epochs: Sequence[WeightedLevelling]) -> "Forecast":
        """The same with more epochs, whose height differences are not read."""
        forecast = self
        at_once = max(1, _OBSERVATIONS_AT_ONCE // max(map(len, epochs), default=1))
        for start in range(0, len(epochs), at_once):
            forecast = forecast._with(list(map(blank, epochs[start : start + at_once])))
        return forecast

    def _with(self, epochs: list[WeightedLevelling]) -> "Forecast":
        graph, weights = self.prior.graph, self.options.datum_weights
        if weights is not None:
            for epoch in epochs:
                graph = extended_graph(graph, epoch)
            weights = padded(weights, len(graph.benchmarks))
        options = SolveOptions(datum_weights=weights, conditions=self.options.conditions)
        solved = update(self.prior.grown(graph), epochs, options)
        if (ground := self.prior.ground) is not None:
            ground = with_epochs(ground, solved.prior.graph.benchmarks, epochs)
            solved = replace(solved, prior=replace(solved.prior, ground=ground))
        forecast = Forecast(solved.prior, options, self.sigma0)
        vars(forecast)["solved"] = solved
        return forecast

    @cached_property
    def solved(self) -> Solution:
        """The solution of the zeros."""
        return update(self.prior, [], self.options)

    @cached_property
    def solution(self) -> Solution:
        """The same with the expected `vᵀPv`. Only its cofactors and its scale mean anything."""
        return replace(self.solved, vtpv=self.sigma0**2 * self.solved.dof)


def blank(epoch: WeightedLevelling) -> WeightedLevelling:
    """An epoch whose height differences are all zero."""
    if not epoch.levelling.dh_m.any():
        return epoch
    return replace(epoch, levelling=replace(epoch.levelling, dh_m=np.zeros(len(epoch))))


def later(epoch: WeightedLevelling, by_us: int) -> WeightedLevelling:
    """The same campaign at another time."""
    return replace(epoch, epoch_us=epoch.epoch_us + by_us, time_us=epoch.time_us + by_us)
