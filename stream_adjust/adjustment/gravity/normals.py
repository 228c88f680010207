"""The block-sparse normal equations of gravity: of one epoch, and summed over many."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stream_adjust.adjustment.coverage import padded
from stream_adjust.adjustment.gravity.scales import Scales
from stream_adjust.adjustment.least_squares import Normals
from stream_adjust.linalg import BlockMatrix
from stream_adjust.observations.graph import label_components, no_indices

ABSOLUTE = -1  # stands for the other end of a tie where a station's gravity itself is known


@dataclass(frozen=True, eq=False)
class EpochNormals:
    """What an epoch says of its stations, about its own solution `level_ugal + gravity_ugal`.

    In `ties`, each meter is weighted by its own variance factor. Nodes past the stations are
    unknowns of the meters that were not eliminated. The first of them are the `scales` that all
    epochs share, each about the value given there.
    """

    stations: list[str]
    level_ugal: float
    gravity_ugal: np.ndarray
    component: np.ndarray  # the parts that ties connect
    ties: Normals
    absolute: Normals
    scales: dict[str, float]


def uncoupled(diagonal: np.ndarray) -> BlockMatrix:
    """A block-diagonal matrix."""
    return BlockMatrix(no_indices(), no_indices(), diagonal, diagonal[:0])


def _nothing() -> Normals:
    return Normals(uncoupled(np.zeros((0, 0, 0))), np.zeros((0, 0)))


@dataclass(frozen=True, eq=False)
class SummedNormals:
    """The normals of many epochs on the terms of motion, about a constant gravity per station.

    Attributes
    ----------
    node
        The node of each station. The other nodes are unknowns of the meters, and have no motion.
    level_ugal, reference_ugal
        Together, that constant gravity. It keeps `vᵀPv` small enough to be summed.
    own, unit, absolute
        The ties at each epoch's own variance factor, the ties at a factor of 1, and the absolute
        values.
    known
        Rows of (station, other station or `ABSOLUTE`, time): the differences that the epochs
        determine. The rank follows from them without rounding.
    scales, held
        The node of each meter's scale, if the epochs share it; and the meters whose scale is held.
    """

    stations: list[str] = field(default_factory=list)
    node: np.ndarray = field(default_factory=no_indices)
    level_ugal: float | None = None
    reference_ugal: np.ndarray = field(default_factory=lambda: np.zeros(0))
    own: Normals = field(default_factory=_nothing)
    unit: Normals = field(default_factory=_nothing)
    absolute: Normals = field(default_factory=_nothing)
    known: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    scales: dict[str, int] = field(default_factory=dict)
    held: tuple[str, ...] = ()

    def with_stations(self, names: Sequence[str]) -> "SummedNormals":
        """The same with a node for each new station. Its reference is NaN until it is observed."""
        stations = list(dict.fromkeys([*self.stations, *names]))
        more = np.arange(len(stations) - len(self.stations))
        count, size = self.own.right_hand_side.shape
        return replace(
            self.with_terms(np.arange(size), size, count + len(more)),
            stations=stations,
            node=np.append(self.node, count + more),
            reference_ugal=np.append(self.reference_ugal, more * np.nan),
        )

    def with_terms(self, kept: np.ndarray, size: int, nodes: int = 0) -> "SummedNormals":
        """The same with `size` terms, and at least `nodes`. `kept` places each old term."""
        count, old = self.own.right_hand_side.shape
        if old == size and count >= nodes:
            return self
        parts = [self.own, self.unit, self.absolute]
        if old != size:
            parts = [part.transformed(np.eye(size)[kept[:old]]) for part in parts]
        own, unit, absolute = (_padded(part, max(count, nodes)) for part in parts)
        return replace(self, own=own, unit=unit, absolute=absolute)

    def _with_scales(self, meters: Sequence[str]) -> "SummedNormals":
        count, size = self.own.right_hand_side.shape
        new = [name for name in meters if name not in self.scales]
        scales = self.scales | {name: count + number for number, name in enumerate(new)}
        return replace(self.with_terms(np.arange(size), size, count + len(new)), scales=scales)

    def calibrated(self, scales: Scales) -> "SummedNormals":
        """The same with what other epochs say of the scales. The first term must be constant."""
        summed, products = self._with_scales(scales.meters), scales.products
        nodes, size = summed.own.right_hand_side.shape
        first, second = np.triu_indices(len(scales.meters), 1)
        blocks = products.diagonal()[:-1, None, None], products[first, second, None, None]
        own = Normals(
            BlockMatrix(first, second, *blocks), products[:-1, -1:], products[-1, -1], scales.count
        )
        node = np.array([summed.scales[name] for name in scales.meters], np.int64)
        placed = _placed(own, np.zeros(0), node, nodes, np.eye(size)[0])
        return replace(summed, absolute=_sum(summed.absolute, placed))

    def added(
        self, epoch: EpochNormals, factor: float, time_us: int, basis: np.ndarray
    ) -> "SummedNormals":
        """The sum with an epoch whose ties have the variance `factor`. `basis` is its `b(t)`."""
        summed = self.with_terms(np.arange(len(basis)), len(basis)).with_stations(epoch.stations)
        summed = summed._with_scales(list(epoch.scales))
        index = {name: number for number, name in enumerate(summed.stations)}
        station, part = np.array([index[name] for name in epoch.stations]), epoch.component
        anchored = np.bincount(part, epoch.absolute.weight.diagonal.ravel()) > 0
        level = epoch.level_ugal if self.level_ugal is None and anchored.any() else self.level_ugal
        gravity = epoch.gravity_ugal + anchored[part] * (epoch.level_ugal - (level or 0.0))
        reference, shift = summed._aligned(station, part, anchored[part], gravity)
        step = reference[station] - gravity
        node = np.array([*summed.node[station], *(summed.scales[name] for name in epoch.scales)])
        nodes, extra = len(summed.own.right_hand_side), len(epoch.ties.right_hand_side) - len(node)
        node = np.append(node, nodes + np.arange(extra))
        moved = np.append(step - shift, [-value for value in epoch.scales.values()])
        ties = _placed(epoch.ties, moved, node, nodes + extra, basis)
        absolute = _placed(epoch.absolute, step, node, nodes + extra, basis)
        last = np.zeros(len(anchored), np.int64)
        np.maximum.at(last, part, station)
        other = np.where(anchored, ABSOLUTE, last)[part]
        known = np.column_stack([station, other, np.full(len(station), time_us)])
        return replace(
            summed,
            level_ugal=level,
            reference_ugal=reference,
            own=_sum(summed.own, ties),
            unit=_sum(summed.unit, ties, factor),
            absolute=_sum(summed.absolute, absolute),
            known=np.vstack([self.known, known[station != other]]),
        )

    def _aligned(
        self, station: np.ndarray, part: np.ndarray, anchored: np.ndarray, gravity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A reference close to an epoch's `gravity`, and what the epoch's parts differ from it by.

        Nothing observes the level of a part without an absolute value, whether of the epoch or of
        the sum. Such parts are laid onto each other, as a misfit of milligals would cost digits.
        """
        reference, count = self.reference_ugal.copy(), len(self.stations)
        first, second = self.known[:, 0].copy(), self.known[:, 1] % (count + 1)
        cluster = label_components(count + 1, first, second)  # ABSOLUTE is the last node
        cluster, free = cluster[:-1], cluster[:-1] != cluster[-1]
        old = ~np.isnan(reference[station])
        apart = np.where(old, reference[station] - gravity, 0.0)
        lead = np.lexsort((free[station], ~old, part))
        lead = lead[np.unique(part[lead], return_index=True)[1]]
        shift = np.where(anchored, 0.0, apart[lead][part])
        order = np.argsort(~anchored, kind="stable")
        touched, lead = np.unique(cluster[station[order]], return_index=True)
        excess = np.zeros(count + 1)
        excess[touched] = (apart - shift)[order[lead]]
        reference -= free * excess[cluster]
        reference[station[~old]] = (gravity + shift)[~old]
        return reference, shift

    def combined(self, factor: float | None) -> Normals:
        """All observations, with the ties at one variance factor or, for None, each at its own."""
        if factor is None:
            return _sum(self.absolute, self.own)
        return _sum(self.absolute, self.unit, 1 / factor)


def _padded(normals: Normals, nodes: int) -> Normals:
    return normals.grown(nodes, normals.weight.first, normals.weight.second)


def _placed(
    normals: Normals, step: np.ndarray, node: np.ndarray, nodes: int, basis: np.ndarray
) -> Normals:
    """An epoch's normals about its solution plus `step`, on the nodes and terms of the sum."""
    weight, node = normals.weight, node[: len(normals.right_hand_side)]
    moved, vtpv = normals.moved(padded(step, len(node))[:, None])
    block, size = np.outer(basis, basis), len(basis)
    diagonal, right_hand_side = np.zeros((nodes, size, size)), np.zeros((nodes, size))
    diagonal[node], right_hand_side[node] = weight.diagonal * block, moved * basis
    ends = node[weight.first], node[weight.second]
    weight = BlockMatrix(np.minimum(*ends), np.maximum(*ends), diagonal, weight.off * block)
    return Normals(weight, right_hand_side, vtpv, normals.count)


def _sum(one: Normals, other: Normals, share: float = 1.0) -> Normals:
    """`one + share · other`, on the edges of both. Every edge runs to its higher node."""
    nodes = len(other.right_hand_side)
    one = _padded(one, nodes)
    old, new = one.weight, other.weight
    first, second, off = new.first, new.second, share * new.off
    if len(old.first):
        keys = np.append(old.first * nodes + old.second, first * nodes + second)
        edges, place = np.unique(keys, return_inverse=True)
        (first, second), off = np.divmod(edges, nodes), np.zeros((len(edges), *off.shape[1:]))
        off[place[: len(old.first)]] = old.off
        off[place[len(old.first) :]] += share * new.off
    return Normals(
        BlockMatrix(first, second, old.diagonal + share * new.diagonal, off),
        one.right_hand_side + share * other.right_hand_side,
        one.vtpv + share * other.vtpv,
        one.count + other.count,
    )
