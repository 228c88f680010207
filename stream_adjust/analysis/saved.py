"""Read a network from a state folder, while a writer may be at work in it."""

import os
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Self

import msgpack
import numpy as np

from stream_adjust.adjustment.solution import Solution
from stream_adjust.analysis.height_series import observed_heights
from stream_adjust.analysis.series import Campaign, EpochHeights, epoch_heights
from stream_adjust.engine import pipeline
from stream_adjust.engine.edits import LoggedEdit
from stream_adjust.engine.engine import Engine
from stream_adjust.engine.held import Held
from stream_adjust.engine.record import Record
from stream_adjust.engine.replay import Replay
from stream_adjust.engine.state import State
from stream_adjust.engine.store import LAST_EPOCH_CURSOR, ListedEpoch, Status, Store, state_folders
from stream_adjust.model.alert import Alert
from stream_adjust.model.config import Config
from stream_adjust.model.edit import Edit
from stream_adjust.model.epoch import Epoch
from stream_adjust.model.errors import ConfigError, StateError, name_some, unknown_network
from stream_adjust.model.result import Columns, Result, stacked
from stream_adjust.model.time import format_time
from stream_adjust.observations.heights import WeightedHeights
from stream_adjust.observations.levelling import WeightedLevelling
from stream_adjust.observations.levelling_design import LevellingDesign

_CAMPAIGNS_KEPT = 4


def find_networks(folder: str | os.PathLike[str], only: str | None = None) -> dict[str, Path]:
    """The networks in a state folder and its subfolders, as `locate_networks` gives them."""
    if not (folders := state_folders(folder)):
        raise StateError(f"{folder} is no state folder; make one with run --state")
    return locate_networks(folders, only)


def locate_networks(folders: list[Path], only: str | None = None) -> dict[str, Path]:
    """All networks, or `only` one, by id. Each has the folder in which it has got furthest."""
    found = []
    for own in folders:
        with Store(own, read_only=True) as store:
            found += [(network, store.status(network), own) for network in store.networks()]
    homes = {network: own for network, _, own in sorted(found)}
    if only is not None and only not in homes:
        raise unknown_network(only, list(homes))
    return homes if only is None else {only: homes[only]}


@contextmanager
def open_saved(
    folder: str | os.PathLike[str], network: str | None = None
) -> Iterator["SavedNetwork"]:
    """A network as it is at this moment. Its id is needed only if the folder has several."""
    networks = find_networks(folder)
    if network is None and len(networks) == 1:
        (network,) = networks
    if network not in networks:
        held = f"holds {name_some(sorted(networks))}; choose one with --network"
        raise ConfigError(f"{folder} {held if networks else 'holds no network yet'}")
    with read_saved(networks[network], network) as saved:
        yield saved


@contextmanager
def read_saved(own: Path, network: str) -> Iterator["SavedNetwork"]:
    """A network as it is at this moment, in the folder that `find_networks` gave for it."""
    with Store(own, read_only=True) as store, store.transaction():
        yield SavedNetwork(Record(store, network))


class SavedNetwork:
    """What a store has of one network. Each part is read when it is first needed."""

    def __init__(self, record: Record) -> None:
        self.record, self.network = record, record.network
        self.status = record.store.status(self.network) or Status(0, 0.0)
        self._config_body = record.store.latest(self.network, "config")

    @classmethod
    def in_memory(cls, engine: Engine, name: str) -> Self:
        """A network in memory, whose store may hold no more than its messages."""
        state, result = engine.state(name), engine.result(name)
        if state is None or result is None:
            raise StateError(f"network {name} has no result yet")
        saved = cls(Record(engine.store, name))
        saved.config, saved.state, saved.result = state.prior.config, state, result
        return saved

    def reuse(self, earlier: "SavedNetwork") -> None:
        """Take over what an earlier reading of this network has decoded, where it still holds."""
        same = earlier._config_body == self._config_body
        parts = ["config"] * (same and not self.record.store.has_edits(self.network))
        parts += ["result", "latest", "alerts", "state"] * (same and earlier.status == self.status)
        vars(self).update({name: vars(earlier)[name] for name in parts if name in vars(earlier)})

    @property
    def received_s(self) -> float:
        """When the last epoch came, as Unix time."""
        store = self.record.store
        if (sent_ms := store.cursor(LAST_EPOCH_CURSOR + self.network)) is not None:
            return sent_ms / 1000
        return self.status.updated

    @cached_property
    def listed(self) -> list[ListedEpoch]:
        """The epochs that count, in order of time."""
        return sorted(self.record.store.epochs(self.network), key=lambda item: item.time_us or 0)

    @cached_property
    def config(self) -> Config:
        """The configuration in force."""
        return self.record.configured(self._sent_config)

    @cached_property
    def _sent_config(self) -> Config:
        return self.record.config() or Config()

    @cached_property
    def result(self) -> Result:
        """The latest result, as it was published."""
        if (packed := self.record.store.result(self.network)) is None:
            raise StateError(f"network {self.network} has no result yet")
        return Result.from_message(msgpack.unpackb(packed))

    @cached_property
    def latest(self) -> Result:
        """The same about the latest epoch in time, if it was about a late or withdrawn one."""
        result = self.result
        if not self.listed or self.listed[-1].epoch == result.epoch:
            return result
        epoch, decisions = self._epoch(self.listed[-1])[0], self.listed[-1].decisions
        own = pipeline.restate(self.state, epoch, decisions).result
        return replace(own, epoch=epoch.epoch, sequence=result.sequence, warnings=result.warnings)

    @cached_property
    def alerts(self) -> list[Alert]:
        """Every alert that was raised or cleared, oldest first."""
        return self.record.alerts()

    @property
    def edits(self) -> list[LoggedEdit]:
        """A person's edits, oldest first."""
        return self.record.edits.log

    @property
    def acknowledged(self) -> dict[str, Edit]:
        """For the id of each open alert that has been acknowledged, the edit that did so."""
        found = {own.id: self.record.edits.acknowledgement(own) for own in self.open_alerts}
        return {name: edit for name, edit in found.items() if edit}

    @cached_property
    def held(self) -> list[Held]:
        """The epochs that are held as likely slips."""
        return self.record.all_held()

    @property
    def open_alerts(self) -> list[Alert]:
        """The alerts that were raised and have not been cleared, oldest first."""
        latest = {alert.id: alert for alert in self.alerts}
        return [alert for alert in latest.values() if alert.state == "raised"]

    @cached_property
    def state(self) -> State:
        """The prior and the memories that go with it."""
        return Replay(self.record).state(self._sent_config)

    @cached_property
    def _restated(self) -> pipeline.Outcome:
        return pipeline.restate(self.state)

    @property
    def solution(self) -> Solution:
        """The solution behind the latest result."""
        if (solution := self._restated.solution) is None:
            raise StateError(f"network {self.network} has no levelling")
        return solution

    @property
    def gravity(self) -> Columns | None:
        """The stations of the last epoch that had gravity, even if levelling has come since."""
        if self.latest.gravity is not None or not self.state.gravity:
            return self.latest.gravity
        return self._restated.result.gravity

    def sections(self) -> np.ndarray:
        """A row of two benchmark indices for each section that was ever levelled."""
        graph, levelled = self.state.prior.graph, self.state.prior.coverage.history > 0
        if self.record.store.positions(self.network, "start"):  # it ties benchmarks by no section
            levelled = np.zeros(len(levelled), bool)
            for epoch, _ in self.record.epochs():
                ends = map(graph.benchmarks.find, (epoch.levelling.start, epoch.levelling.end))
                levelled[graph.edges(*ends)] = True
        return np.column_stack([graph.first, graph.second])[levelled]

    def heights(
        self, listed: ListedEpoch, campaigns: MutableMapping[bytes, Campaign]
    ) -> EpochHeights | None:
        """The heights from one epoch alone; None if it gives none."""
        (epoch, rejected), found = self._epoch(listed), None
        if not rejected.all():
            observations = WeightedLevelling.of(epoch, self.config).select(~rejected)
            found = epoch_heights(self.solution, observations, campaigns)
        if epoch.heights:
            found = observed_heights(self.solution, WeightedHeights.of(epoch, self.config), found)
        return found

    def series(self, benchmarks: np.ndarray | None = None) -> Columns:
        """A row for each benchmark in each epoch that observed it, in order of time.

        Columns: `id`, `epoch`, `time`, `height_m` and `height_sd_mm` from that epoch alone in the
        network's datum, and `fitted_m` from the model of motion. `benchmarks` are the indices of
        those that are wanted; by default all.
        """
        ids, tables = self.solution.prior.graph.benchmarks.column, []
        campaigns: dict[bytes, Campaign] = {}
        for listed in self.listed:
            if len(campaigns) > _CAMPAIGNS_KEPT:
                del campaigns[next(iter(campaigns))]
            if (own := self.heights(listed, campaigns)) is not None:
                time = None if listed.time_us is None else format_time(listed.time_us)
                table = {
                    "id": ids[own.campaign.benchmarks],
                    "epoch": np.full(len(own.fitted), listed.epoch, dtype=object),
                    "time": np.full(len(own.fitted), time, dtype=object),
                    "height_m": own.observed / 1000,
                    "height_sd_mm": own.observed_sd,
                    "fitted_m": own.fitted / 1000,
                }
                if benchmarks is not None:
                    wanted = np.isin(own.campaign.benchmarks, benchmarks)
                    table = {name: column[wanted] for name, column in table.items()}
                tables.append(table)
        return stacked(tables)

    def rejected(self, most_epochs: int) -> tuple[Columns, int]:
        """The observations left out of the latest epochs that have any, and the number in all.

        Columns: `epoch`, `from`, `to`, `dh_m`, and `residual_mm` against the present solution.
        """
        counts = [len(listed.decisions.rejected) for listed in self.listed]
        prior, tables = self.state.prior, []
        for listed in list(compress(self.listed, counts))[::-1][:most_epochs]:
            epoch, rejected = self._epoch(listed)
            observations = WeightedLevelling.of(epoch, self.config).select(rejected)
            levelling = observations.levelling
            design = LevellingDesign.of(
                observations, prior.graph, prior.terms, prior.coverage.origin_us
            )
            tables.append(
                {
                    "epoch": np.full(len(design), epoch.epoch, dtype=object),
                    "from": np.array(levelling.start, dtype=object),
                    "to": np.array(levelling.end, dtype=object),
                    "dh_m": levelling.dh_m,
                    "residual_mm": -design.misfit(prior.values),
                }
            )
        return stacked(tables), sum(counts)

    def _epoch(self, listed: ListedEpoch) -> tuple[Epoch, np.ndarray]:
        """An epoch, and a mask of its rejected levelling."""
        epoch = self.record.read(listed)[0]
        return epoch, listed.decisions.mask(epoch)
