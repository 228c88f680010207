"""Carry out what the test across epochs decides, on the new epoch and on earlier ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_adjust.adjustment.coverage import counted_heights
from stream_adjust.adjustment.prior import Prior
from stream_adjust.adjustment.removal import Removal
from stream_adjust.screening import Finding, Screening
from stream_adjust.screening.across_epochs import Blunder, single_out
from stream_adjust.screening.history import History, PastEpoch
from stream_adjust.screening.screen import with_placed


class Checked(NamedTuple):
    """The new epoch with what other epochs add, the blunders of earlier ones, and these epochs."""

    screening: Screening
    earlier: list[Blunder]
    history: History


def check_across_epochs(
    history: History, epoch: str, screening: Screening, prior: Prior
) -> Checked:
    """Test a screened epoch together with the earlier ones that are kept."""
    config, own = prior.config, PastEpoch.of(epoch, screening, prior.graph, prior.config)
    blunders, history = single_out(
        History((*history.epochs, own), history.forgotten),
        prior.graph,
        prior.terms,
        config.alerts.blunder_alpha,
        config.outliers == "reject",
    )
    if new := [_finding(blunder) for blunder in blunders if blunder.epoch.epoch == epoch]:
        screening = with_placed(screening, new, prior.graph, config)
    earlier = [blunder for blunder in blunders if blunder.epoch.epoch != epoch]
    history = History(history.epochs[:-1], history.forgotten, history.strained)
    return Checked(screening, earlier, history)


def _finding(blunder: Blunder) -> Finding:
    rows, error_mm = blunder.rows, blunder.error_mm
    note = " It is off the trend of its section in other epochs by as much."
    return Finding(
        rows, rows, -float(np.copysign(blunder.w, error_mm)), error_mm, note=note, placed=True
    )


def amended(screening: Screening, blunder: Blunder) -> Screening:
    """An epoch that has yet to be adjusted, less a blunder that a later one has shown."""
    rejected = screening.rejected.copy()
    rejected[blunder.rows] = True
    return replace(screening, rejected=rejected, findings=[*screening.findings, _finding(blunder)])


def removals(blunders: Sequence[Blunder], prior: Prior, unsummed: set[str]) -> Iterator[Removal]:
    """What to take out of a prior, which lacks the `unsummed` epochs."""
    graph = prior.graph
    for epoch in dict.fromkeys(blunder.epoch for blunder in blunders):
        wrong, edges = np.zeros(len(epoch.layout), bool), {}
        for blunder in (own for own in blunders if own.epoch is epoch):
            wrong[blunder.kept] = True
            lost = counted_heights(prior.terms, epoch.counted_us, epoch.time_us[blunder.kept])
            remaining = (quantity for name, quantity in blunder.others if name not in unsummed)
            edges[int(epoch.layout.edge[blunder.kept[0]])] = tuple(lost), tuple(remaining)
        ends = np.array([graph.first[epoch.layout.edge], graph.second[epoch.layout.edge]])
        unseen = np.setdiff1d(ends[:, wrong], ends[:, ~wrong])
        yield Removal(epoch.observations(graph, wrong), edges, unseen)
