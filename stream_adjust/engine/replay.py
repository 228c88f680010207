"""Adjust a network's stored epochs again, from as late a point as a change allows.

A *milestone* is a snapshot of the state as it was after an earlier epoch. They lie close together
in the recent past and further apart before that, so a change costs at most a few times the epochs
that have come since.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from stream_adjust.adjustment.start import starting_prior
from stream_adjust.adjustment.update import KnotInThePast, Observed, update, with_knots
from stream_adjust.engine import pipeline, slips, snapshot
from stream_adjust.engine.continuity import adopted
from stream_adjust.engine.entry import NO_DECISIONS, Decisions
from stream_adjust.engine.estimate import with_gravity_of
from stream_adjust.engine.pipeline import Outcome
from stream_adjust.engine.record import Record
from stream_adjust.engine.state import State
from stream_adjust.engine.store import ListedEpoch
from stream_adjust.model.config import Config
from stream_adjust.model.edit import Edit
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import AdjustmentError, ConfigError, InputError
from stream_adjust.model.time import parse_time

Progress = Callable[[int, int], None]  # told how many epochs are done, out of how many

_MILESTONE_EVERY = 16  # epochs
_BATCH_OBSERVATIONS = 500_000


class Replay:
    """Takes the epochs of a record, a new one or all those that a change affects."""

    def __init__(self, record: Record, progress: Progress | None = None) -> None:
        self._record, self._store, self._network = record, record.store, record.network
        self._progress = progress or (lambda done, total: None)

    def state(self, config: Config) -> State:
        """The state under the configuration as it was sent: the snapshot, or else a replay."""
        config, data = self._record.configured(config), self._store.snapshot(self._network)
        if data and (state := snapshot.load(data, config)):
            return state
        state = self._first(config)
        for _, outcome in self._taken(state, self._store.epochs(self._network), None):
            state = outcome.state
        return adopted(state, self._record.alerts())

    def advanced(self, state: State, epoch: Epoch, check: bool) -> tuple[Outcome, bytes]:
        """Take a new epoch and put it on the record. With `check`, it may raise `Slip`."""
        advance, times = partial(self._advance, state), partial(self._store.times, self._network)
        if check:
            outcome = slips.checked(
                state, epoch, partial(times, slips.RECENT), advance, self._earliest
            )
        else:
            outcome = advance(epoch)
        body = self._record.add(epoch, outcome.decisions)
        for name, decisions in outcome.earlier.items():
            self._store.set_decisions(self._network, name, decisions)
        count, arrival = self._store.since_milestone(self._network)
        if count >= _MILESTONE_EVERY:
            self._add_milestone(arrival, outcome.state)
        return outcome, body

    def _earliest(self) -> str | None:
        return next((own.epoch for own in self._store.epochs(self._network)), None)

    def _advance(self, state: State, epoch: Epoch) -> Outcome:
        """Only an epoch that brings a knot into the past reads the earlier ones."""
        try:
            return pipeline.advance(state, epoch)
        except KnotInThePast:
            return pipeline.advance(self._with_knot(state, epoch.time_us or 0), epoch)

    def revised(self, config: Config, name: str, check: bool) -> Outcome:
        """Rebuild once an epoch has changed on the record. The result is about that epoch."""
        self._record.outdate(name)
        outcome = self._rebuilt(config, suspect=name if check else None)
        listed = self._store.epoch(self._network, name)
        if listed is None or outcome.result.epoch != name:
            epoch = Epoch(name, revision=1)
            if listed is None:
                outcome = pipeline.restate(outcome.state, epoch)
            else:
                epoch, ruling = self._record.read(listed)
                outcome = pipeline.restate(outcome.state, epoch, listed.decisions, ruling)
            stored = (own for own, _ in self._record.epochs())
            outcome = outcome._replace(result=with_gravity_of(epoch, stored, *outcome[:3]))
        return outcome._replace(result=replace(outcome.result, epoch=name))

    def relabelled(self, config: Config, edit: Edit) -> Outcome:
        """Rebuild once a benchmark has been renamed or reset, or that has been undone."""

        def unaffected(state: State) -> bool:
            if edit.action == "reset":
                return state.prior.coverage.latest_observation_us < parse_time(edit.time)
            known = edit.benchmark in state.prior.graph.benchmarks.index
            return edit.action == "rename" and not known and not state.gravity

        return self._rebuilt(config, unaffected)

    def reconfigured(self, config: Config) -> Outcome:
        """Rebuild under another configuration. The result is about the last epoch."""
        self._store.drop_milestones(self._network, 0)
        try:
            return self._rebuilt(config)
        except (InputError, AdjustmentError) as error:
            raise ConfigError(f"the new configuration does not fit the state: {error}") from None

    def _rebuilt(
        self,
        config: Config,
        usable: Callable[[State], bool] = lambda state: True,
        suspect: str | None = None,
    ) -> Outcome:
        """Go on from the latest usable milestone, and store the decisions that are taken."""
        config, store, network = self._record.configured(config), self._store, self._network
        arrival, state = self._latest_milestone(config, usable)
        outcome = None
        for done, (listed, outcome) in enumerate(
            self._taken(state, store.epochs(network, after=arrival), suspect), 1
        ):
            for name, decisions in {listed.epoch: outcome.decisions, **outcome.earlier}.items():
                if name != listed.epoch or decisions != NO_DECISIONS:
                    store.set_decisions(network, name, decisions)
            if done % _MILESTONE_EVERY == 0:
                self._add_milestone(listed.arrival, outcome.state)
        return outcome or pipeline.restate(state)

    def _latest_milestone(
        self, config: Config, usable: Callable[[State], bool]
    ) -> tuple[int, State]:
        """Go back to a milestone, or to the start. One with no epoch after it gives no result."""
        store, network = self._store, self._network
        for arrival in reversed(store.milestones(network)):
            data, decisions = store.milestone(network, arrival)
            state = snapshot.load(data, config)
            state = state and self._laid_out(state)
            if state and usable(state) and store.epochs(network, after=arrival):
                store.replace_decisions(network, decisions)
                return arrival, _with_stated_steps(state)
            store.drop_milestones(network, arrival)
        store.replace_decisions(network, {})
        return 0, self._first(config)

    def _laid_out(self, state: State) -> State | None:
        """A milestone with the knots of all stored epochs; None if its sums cannot take them."""
        prior = state.prior
        if not prior.knot_per_epoch:
            return state
        times = self._store.times(self._network)
        if prior.config.steps or not set(times[:-1]).issuperset(prior.terms.knots):
            return None
        try:
            return replace(state, prior=with_knots(prior, times))
        except KnotInThePast:
            return None

    def _add_milestone(self, arrival: int, state: State) -> None:
        """Add one, and thin the others: those 2ⁿ milestones back are 2ⁿ apart."""
        if state.prior.knot_per_epoch and not state.prior.chained:  # The replay is short.
            return
        earlier = self._store.milestones(self._network)
        number = max(earlier.values(), default=0) + 1
        for own, serial in earlier.items():
            if serial % 2 ** ((number - serial).bit_length() - 1):
                self._store.drop_milestones(self._network, own, own)
        self._store.add_milestone(self._network, arrival, number, snapshot.dump(state))

    def _first(self, config: Config) -> State:
        times = self._store.times(self._network) if config.knot_per_epoch else []
        return State(starting_prior(config, self._record.start(), times))

    def _taken(
        self, state: State, epochs: Sequence[ListedEpoch], suspect: str | None
    ) -> Iterator[tuple[ListedEpoch, Outcome]]:
        """Take epochs one by one. The one called `suspect` is checked for slips."""
        for done, listed in enumerate(epochs, 1):
            epoch, ruling = self._record.read(listed)
            advance = partial(pipeline.advance, state, ruling=ruling)
            try:
                if listed.epoch == suspect:
                    outcome = slips.checked(state, epoch, partial(self._before, listed), advance)
                else:
                    outcome = advance(epoch)
            except slips.Slip:
                raise
            except InputError as error:
                raise InputError(f"stored epoch {epoch.epoch}: {error}") from None
            state = outcome.state
            yield listed, outcome
            self._progress(done, len(epochs))

    def _before(self, listed: ListedEpoch) -> list[int]:
        """The latest times of the epochs that arrived before one, newest first."""
        earlier = (own for own in self._store.epochs(self._network) if own.arrival < listed.arrival)
        return sorted({own.time_us or 0 for own in earlier}, reverse=True)[: slips.RECENT]

    def _with_knot(self, state: State, time_us: int) -> State:
        """The same state, summed again so that it has a knot at an earlier time."""
        config, times = state.prior.config, self._store.times(self._network)
        prior = starting_prior(config, self._record.start(), [*times, time_us])
        # The alerts know sections by their number, the rejected ones too.
        prior = prior.grown(state.prior.graph)
        if prior.terms.steps != state.prior.terms.steps:
            prior = prior.with_terms(replace(prior.terms, steps=state.prior.terms.steps))
        for batch in _batches(self._kept(self._record.epochs(), config, len(times))):
            prior = update(prior, batch).prior
        return replace(state, prior=replace(prior, ground=state.prior.ground))

    def _kept(
        self, epochs: Iterable[tuple[Epoch, Decisions]], config: Config, total: int
    ) -> Iterator[Observed]:
        for done, (epoch, decisions) in enumerate(epochs, 1):
            yield from pipeline.weighted(epoch, config, decisions)
            self._progress(min(done, total), total)


def _with_stated_steps(state: State) -> State:
    """Give a milestone the steps of resets, which are later than all its observations."""
    prior = state.prior
    by_time = {step.time_us: step for step in (*prior.terms.steps, *prior.config.terms.steps)}
    terms = replace(prior.terms, steps=tuple(sorted(by_time.values())))
    return state if terms == prior.terms else replace(state, prior=prior.with_terms(terms))


def _batches(epochs: Iterable[Observed]) -> Iterator[list[Observed]]:
    batch: list[Observed] = []
    for observations in epochs:
        batch.append(observations)
        if sum(map(len, batch)) >= _BATCH_OBSERVATIONS:
            yield batch
            batch = []
    if batch:
        yield batch
