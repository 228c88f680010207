"""Questions about a network's motion and design, answered on demand."""

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from stream_adjust.adjustment.solution import Solution
from stream_adjust.adjustment.start import Start
from stream_adjust.analysis import orders as joint_orders
from stream_adjust.analysis import tolerance
from stream_adjust.analysis.deformation import hypotheses, models, rates, selection
from stream_adjust.analysis.deformation.gross_errors import Suspect, gross_errors
from stream_adjust.analysis.joint_gain import compare_with_gravity, gain_by_benchmark
from stream_adjust.analysis.quality import Assessment, benchmark_reliability, reliability
from stream_adjust.analysis.reference_time import heights_at
from stream_adjust.analysis.saved import open_saved
from stream_adjust.analysis.study import Study, Tables
from stream_adjust.analysis.virtual import mean_velocity
from stream_adjust.engine import pipeline
from stream_adjust.engine.estimate import gravity_findings
from stream_adjust.engine.state import State
from stream_adjust.inputs import ConfigLike
from stream_adjust.model.config import Config
from stream_adjust.model.copying import independent_copy
from stream_adjust.model.display import counted
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import ConfigError, InputError, name_some, show
from stream_adjust.model.result import Columns, Result, result_view, stacked
from stream_adjust.model.time import TimeLike, parse_time
from stream_adjust.network import Batch
from stream_adjust.noise.components import estimate_components
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling

if TYPE_CHECKING:
    from stream_adjust.inputs import Inputs

__all__ = ["Analysis"]

_MOST_GROUPS = 20  # for variance components

Ids = str | Sequence[str]


class Analysis:
    """An adjusted network to put questions to. It changes neither the epochs nor any state.

    An answer is a table, a map of NumPy columns as in a result, or a map of such tables by name.
    Benchmarks are named by id, or by a pattern such as `W*`.

    Parameters
    ----------
    epochs, config, start, options
        As for `adjust`. Observations that screening rejects take no part in any answer.

    Attributes
    ----------
    result, config
        The result of the adjustment, and the configuration by which it is judged.
    """

    def __init__(
        self,
        epochs: "Inputs",
        config: ConfigLike | None = None,
        *,
        start: Start | None = None,
        **options: Any,
    ) -> None:
        batch = Batch.of(epochs, config, start, options)
        outcome, current = batch.adjust(), batch.epochs
        cuts = np.cumsum([len(epoch.levelling) for epoch in current], dtype=int)[:-1]
        rejected = zip(
            current, np.split(outcome.result.observations["rejected"], cuts), strict=True
        )
        self._set_up(outcome.result, outcome.state, outcome.solution, rejected, start)

    @classmethod
    def open(cls, folder: str | os.PathLike[str], network: str | None = None) -> Self:
        """Read a network from a state folder, even while a writer is at work in it."""
        analysis = cls.__new__(cls)
        with open_saved(folder, network) as saved:
            rejected = (
                (epoch, decisions.mask(epoch)) for epoch, decisions in saved.record.epochs()
            )
            result, solution = saved.result, pipeline.restate(saved.state).solution
            analysis._set_up(result, saved.state, solution, rejected, saved.record.start())
        return analysis

    def _set_up(
        self,
        result: Result,
        state: State,
        solution: Solution | None,
        rejected: Iterable[tuple[Epoch, np.ndarray]],
        start: Start | None,
    ) -> None:
        """Keep what the questions need. `rejected` has each epoch with its rejected rows marked."""
        config, kept, heights = state.prior.config, {}, []
        for epoch, left_out in rejected:
            if not left_out.all():
                kept[epoch.epoch] = WeightedLevelling.of(epoch, config).select(~left_out)
            if epoch.heights:
                heights.append(WeightedHeights.of(epoch, config))
        self.result, self.config = independent_copy(result), independent_copy(config)
        self._state, self._epochs = state, list(kept)
        screened = list(kept.values())
        self._study_or_none = (
            None if solution is None else Study(solution, screened, start, heights)
        )

    def __repr__(self) -> str:
        result = self.result
        size = counted(len(result.points["id"]), "benchmark")
        return f"<Analysis of {result.network!r}: {size}, {result.model} model>"

    def _repr_html_(self) -> str:
        result = self.result
        return result_view(f"Analysis of {result.network}", result, "Alerts", result.alerts)

    @property
    def _study(self) -> Study:
        """The adjusted levelling and heights. A network of gravity alone has none."""
        if self._study_or_none is None:
            raise InputError(f"network {self.result.network} has no levelling")
        return self._study_or_none

    def _of_levelling(self, subject: str) -> Study:
        """The study of the levelling alone, for a question that heights have no part in."""
        study = self._study
        if not study.heights:
            return study
        if not study.observations:
            raise InputError(
                f"{subject} needs levelling, and {self.result.network} has only heights"
            )
        alone = replace(study, heights=())
        return replace(alone, solution=alone.adjust(), screened=study.observations)

    def replace(
        self, *, alpha: float | None = None, variance: Literal["posterior", "prior"] | None = None
    ) -> Self:
        """The same adjustment, judged at another level or with the other variance factor."""
        given = {"alpha": alpha, "variance": variance}
        changes = {key: value for key, value in given.items() if value is not None}
        other = copy.copy(self)
        other.config = self.config.replace(**changes)
        if (study := self._study_or_none) is not None:
            prior = replace(study.solution.prior, config=independent_copy(other.config))
            other._study_or_none = replace(study, solution=replace(study.solution, prior=prior))
        return other

    def global_tests(self) -> Columns:
        """Whether anything moves, and whether the network needs each kind of term."""
        return hypotheses.global_tests(self._study.solution)

    def group_tests(self, ids: Ids) -> Columns:
        """Whether some benchmarks move against the datum, and whether among themselves."""
        return hypotheses.group_tests(self._study.solution, self._find(ids))

    def single_tests(self) -> Columns:
        """Each benchmark's motion terms against the datum, one by one and together."""
        return hypotheses.single_tests(self._study.solution)

    def select_terms(self, level: float | None = None) -> Tables:
        """Drop the motion terms that are not significant, backward and then forward.

        `level` is that of each test. By default it is as strict as the dropped terms allow
        without being significant together, between `alpha` and `alpha` over their number.
        Returns `selected`, `selection_steps` and `selection_test`.
        """
        return selection.select_terms(self._study.solution, _checked_level(level))

    def merge_segments(self, level: float | None = None) -> Tables:
        """Join each benchmark's neighbouring segments where their rates do not differ.

        A model without segments gets a knot at each epoch. `level` is as in `select_terms`.
        Returns `merged`, `merging_steps` and `merging_test`.
        """
        return selection.merge_segments(models.piecewise(self._study), _checked_level(level))

    def merged_config(self, merged: Tables | None = None) -> Config:
        """The configuration that makes the merged segments the network's own model.

        `merged` is an answer of `merge_segments`; by default that at the default level.
        """
        table = (merged or self.merge_segments())["merged"]
        return selection.merged_config(self.config, table, self.result.segments is not None)

    def gross_errors(self, suspects: Iterable[Sequence[str]] = ()) -> Tables:
        """Whether the motion is deformation, or the effect of errors in some observations.

        Each suspect is (epoch, from, to). By default it is the observation that fits a network
        at rest worst. Returns `gross_errors`, `separation_tests` and `separation`.
        """
        named = [_as_list(own) for own in suspects]
        if any(len(own) != len(Suspect._fields) for own in named):
            raise InputError("name each suspect by its epoch and its two benchmarks")
        epochs = dict(zip(self._epochs, self._study.screened, strict=True))
        return gross_errors(self._study.solution, epochs, [Suspect(*map(str, s)) for s in named])

    def heights_at(self, time: TimeLike | None = None) -> Columns:
        """The fitted heights and velocities at a time.

        By default that is the mean of the epoch times, where the heights are most precise.
        """
        study = self._study
        times = {own.epoch_us for own in study.observed} or {study.solution.prior.coverage.time_us}
        time_us = sum(times) // len(times) if time is None else parse_time(time)
        return heights_at(study.solution, time_us)

    def compare_models(self) -> Columns:
        """The models of motion that the epochs allow, best first."""
        return models.compare_models(self._study)

    def two_epoch_rates(self) -> Tables:
        """`pair_rates` from each two successive epochs, and `rates` from all beside their mean."""
        return rates.two_epoch_rates(self._study)

    def relative_motion(self, reference: Ids, other: Ids) -> Columns:
        """The mean height and motion of `other` less that of `reference`, as across a fault."""
        sides = self._find(reference), self._find(other)
        if len(shared := np.intersect1d(*sides)):
            names = name_some(self._study.benchmarks.column[shared].tolist())
            raise InputError(f"benchmark {names} is on both sides")
        return rates.relative_motion(self._study.solution, *sides)

    def mean_velocity(self, start: TimeLike, end: TimeLike) -> Columns:
        """Each benchmark's mean velocity between two times, without steps and annual terms."""
        return mean_velocity(self._study.solution, start, end)

    def compare_orders(self, orders: Sequence[Ids] | None = None) -> Tables:
        """What the joint adjustment gains over adjusting order by order.

        `orders` lists the group, or groups, of each order, highest first; the rest form the
        lowest. By default each group is an order, ranked by its a priori precision.
        Returns `orders_height`, `orders_errors`, `orders_benchmarks` and, if there is motion,
        `orders_velocity`.
        """
        listed = [_as_list(order) for order in _as_list(orders or ())]
        return joint_orders.compare_orders(self._of_levelling("comparing orders"), listed)

    def weight_tolerance(
        self, error_percent: float = 25.0, trials: int = 10, seed: int = 0
    ) -> Tables:
        """`weight_tolerance` by Bo's formula, and `weight_trials` with weights that are wrong."""
        if not 0 < error_percent < 100:
            raise ConfigError(f"a weight error lies between 0 and 100%, not {error_percent:g}%")
        if trials < 1 or seed < 0:
            raise ConfigError("the trials must number 1 or more, and the seed be 0 or more")
        study = self._of_levelling("the tolerance of weights")
        return {
            "weight_tolerance": tolerance.weight_tolerance(study),
            "weight_trials": tolerance.perturb_weights(study, error_percent / 100, trials, seed),
        }

    def variance_components(self) -> Columns:
        """Each group's σ₀ against its a priori weights, whether or not the model uses them."""
        if self.result.groups is not None:
            return independent_copy(self.result.groups)
        study = self._study
        count = len({name for own in study.screened for name in own.group_names()})
        if count > _MOST_GROUPS:
            raise InputError(
                f"{count} groups are too many for variance components; let the group column "
                f"name up to {_MOST_GROUPS} orders or instruments"
            )
        return estimate_components(study.adjust(variance_components=True)).groups

    def quality(self) -> Tables:
        """The tables of precision, sensitivity and reliability that `Design` gives."""
        study, parts = self._study, []
        for name, own in zip(self._epochs, study.screened, strict=True):
            parts.append(
                {"epoch": np.full(len(own), name, object)} | reliability(study.solution, own)
            )
        assessment = Assessment(study.solution)
        return {
            "precision": assessment.precision(),
            "sensitivity": assessment.sensitivity(),
            "benchmarks": assessment.benchmarks(),
            "observations": stacked(parts),
            "benchmark_reliability": benchmark_reliability(study.solution, study.screened),
        }

    def compare_gravity(self) -> Tables:
        """`gravity_stations`; and the joint against the levelling-only adjustment.

        Those tables, `gravity_gain` and `gravity_benchmarks`, are absent if gravity adds nothing.
        """
        study = self._study_or_none
        options = [] if study is None else [study.solution.options]
        if (findings := gravity_findings(self._state, *options)) is None:
            raise InputError(f"network {self.result.network} has no gravity")
        tables = {"gravity_stations": findings.stations}
        alone, joint = findings.alone, findings.solution
        if study is not None and alone is not None and joint is not None and joint is not alone:
            tables["gravity_gain"] = compare_with_gravity(alone, joint, study.screened)
            tables["gravity_benchmarks"] = gain_by_benchmark(alone, joint, study.screened)
        return tables

    def _find(self, ids: Ids) -> np.ndarray:
        """The indices of ids and patterns. A text that is an id is never read as a pattern."""
        benchmarks, names = self._study.benchmarks, []
        for text in map(str, _as_list(ids)):
            if text in benchmarks.index or not set(text) & set("*?["):
                names.append(text)
            elif matches := [name for name in benchmarks.ids if fnmatchcase(name, text)]:
                names += matches
            else:
                raise InputError(f"no benchmark matches {show(text)}")
        if not names:
            raise InputError("name at least one benchmark")
        return np.unique(benchmarks.require(names))


def _as_list(items: str | int | Iterable) -> list:
    return [str(items)] if isinstance(items, str | int) else list(items)


def _checked_level(level: float | None) -> float | None:
    if level is not None and not 0 < level < 1:
        raise ConfigError(f"a significance level lies between 0 and 1, not {level:g}")
    return level
