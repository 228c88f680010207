"""What a new epoch says of the motion that has been reported: has it lasted, gone on, or gone?"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from stream_adjust.detection import datum, wording
from stream_adjust.detection.events import TRENDS, Events, least_size
from stream_adjust.detection.extent import Extent, without
from stream_adjust.detection.open_alerts import Movement, OpenAlert
from stream_adjust.detection.sizes import Change, as_rate, measure
from stream_adjust.noise.estimates import Estimates
from stream_adjust.noise.filters import JUMP, VELOCITY
from stream_adjust.noise.learning import is_due
from stream_adjust.noise.tails import WILD
from stream_adjust.noise.window import EXCESS, HEIGHT, STEP

_GOES_ON = -float(special.ndtri(0.001))  # the z from which a jump is taken to go on; one test
_MOST_GROWTH = 4.0  # A next jump that is this many times larger is an event of its own.
_STILL_THERE = 2.0  # standard deviations


def _own(events: Events, *kinds: str) -> list[tuple[OpenAlert, Movement]]:
    """The records that this kind of series raised in earlier epochs."""
    return [
        (record, movement)
        for record in events.alerts.records
        if record.kind in kinds and (movement := record.movement)
        if movement.levelled == events.levelled and movement.raised < events.count
    ]


def follow_jumps(events: Events) -> bool:
    """Settle the jumps whose benchmarks have been observed again; whether any series changed."""
    series, alerts, changed = events.series, events.alerts, False
    frame, seen = series.window.frames.label, series.epoch.seen
    for record, movement in _own(events, "displacement", "ambiguous"):
        members = record.benchmarks[seen[record.benchmarks]]
        members = without(members, movement.reference)
        if record.over or not len(members):
            if record.over and movement.until <= events.count:
                alerts.clear(record, "")
            continue
        members = members[frame[members] == frame[members[0]]]
        reference = movement.reference[frame[movement.reference] == frame[members[0]]]
        extent = Extent(
            members, movement.reach, reference[seen[reference]], record.details["shape"]
        )
        comparable = len(extent.reference) or series.epoch.kind == "absolute"
        changed |= _settle(events, record, movement, extent if comparable else None)
    return changed


def _settle(events: Events, record: OpenAlert, movement: Movement, extent: Extent | None) -> bool:
    series, alerts, bins = events.series, events.alerts, events.series.window.bins
    onset = int(np.searchsorted(bins.end_us, movement.onset_us))
    if extent is not None and not series.late and onset < series.place:
        sizes = measure(series, extent.members, extent.reference, series.place)
        jump, sd = float(sizes.value[JUMP]), math.sqrt(sizes.variance[JUMP])
        ratio, recent = jump / movement.size, bins.count[onset : series.place].sum() <= 2
        if recent and -1.5 < ratio < -0.5 and abs(jump) > _STILL_THERE * sd:
            _undo(events, movement.reach, onset, WILD * sd / abs(jump))
            alerts.clear(record, "the height has come back", remember=True)
            return True
        if recent and 0 < ratio < _MOST_GROWTH and abs(jump) > _GOES_ON * sd:
            alerts.clear(record, "the ground has gone on moving", remember=True)
            before_us, after_us = bins.end_us[[onset - 1, onset]].tolist()
            rate = as_rate(Change.step_at(jump, sd, series.place, after_us), series)
            before = float(sizes.value[VELOCITY] - sizes.leak[JUMP] * jump)
            rate = rate._replace(onset=onset, onset_us=before_us, earliest_us=before_us)
            events.new_rate(extent, rate._replace(velocity_before=before))
            return True
    alerts.amend(record, lasting=record.kind == "displacement" and not record.silent)
    alerts.clear(record, "the new height has lasted, and is now part of the forecast", True)
    if record.kind == "ambiguous" and extent is not None:
        change = Change.step_at(movement.size, movement.sd, onset, movement.onset_us)
        said = wording.displacement(change, series.epoch.time_us, False, False)
        least = series.config.alerts.least_displacement_mm
        events.report("displacement", extent, said, replace(movement, raised=events.count), least)
    else:
        datum.note_lasting(alerts, record.benchmarks, movement.size, movement.sd)
    return False


def _undo(events: Events, benchmarks: np.ndarray, onset: int, kept: float) -> None:
    """Take a step out of series that have come back, and clip its epochs to the share `kept`."""
    series = events.series
    back = series.estimates(JUMP, series.place).value[benchmarks, None] * max(1 - kept, 0.0)
    series.window.marks[benchmarks, onset] &= ~np.uint8(STEP)
    events.news += 1
    series.window.cells[HEIGHT, benchmarks, onset : series.place] += back
    series.window.cells[EXCESS, benchmarks, onset : series.place] -= back


def follow_rates(events: Events) -> None:
    """Clear the rate changes that have held, and the trends that are no longer there."""
    series, alerts = events.series, events.alerts
    for record, movement in _own(events, "rate_change"):
        if movement.until <= events.count:
            alerts.clear(record, "the new rate is now part of the forecast")
            if series.config.model == "static" and not record.over:  # It stays no news.
                steady = replace(movement, size=movement.velocity_before + movement.net)
                details = {"shape": record.details["shape"]}
                alerts.open(
                    "velocity", record.benchmarks, "", details, movement=steady, silent=True
                )
    for kind, column in TRENDS.items() if events.news or is_due(series) else ():
        if records := _own(events, kind):
            estimates, least = series.estimates(column), least_size(series, kind)
            owner = np.full(len(series.window), -1)
            moving = [without(record.benchmarks, own.reference) for record, own in records]
            for place, members in enumerate(moving):
                owner[members] = place
            for (record, movement), members in zip(records, moving, strict=True):
                reference = movement.reference
                if len(others := owner[reference][owner[reference] >= 0]):
                    # It was measured against benchmarks that have since been found to move.
                    theirs = without(records[others[0]][1].reference, members)
                    still = np.union1d(reference[owner[reference] < 0], theirs[owner[theirs] < 0])
                    reference = still if len(still) else reference
                size, sd = _trend(estimates, members, reference)
                along = math.copysign(1.0, movement.size) * size
                if along < abs(movement.size) / 2 and along < _STILL_THERE * sd:
                    alerts.clear(record, f"the {kind} is no longer there")
                elif abs(movement.size) < least <= along:  # The tests will find it anew.
                    alerts.clear(record, "")
                elif kind == "velocity" and not record.silent and along > 0:
                    _escalate(events, record, Extent(members, movement.reach, reference, ""))


def _escalate(events: Events, record: OpenAlert, extent: Extent) -> None:
    """Raise a velocity anew once it has grown past one of the user's limits."""
    series, limits, movement = events.series, events.alerts.limits, record.movement
    assert movement is not None
    if not limits.passes_limit(movement.size, math.inf, "mm_yr"):
        return
    seen = series.epoch.seen
    members, reference = (own[seen[own]] for own in (extent.members, extent.reference))
    if not len(members) or (len(extent.reference) and not len(reference)):
        return
    sizes = measure(series, members, reference, len(series.window.bins))
    size, sd = float(sizes.value[VELOCITY]), math.sqrt(sizes.variance[VELOCITY])
    if math.isfinite(sd) and limits.passes_limit(movement.size, size, "mm_yr"):
        events.alerts.clear(record, "the velocity has passed a limit, and is raised anew")
        events.trend(
            "velocity",
            Extent(members, extent.reach, reference, record.details["shape"]),
            size,
            sd,
            True,
        )


def _trend(estimates: Estimates, *groups: np.ndarray) -> tuple[float, float]:
    """One group's trend against another's, and a rough standard deviation; NaN if unknown."""
    size = variance = 0.0
    for sign, group in zip((1, -1), groups, strict=True):
        known = group[estimates.local[group] > 0]
        if len(group) and not len(known):
            return math.nan, math.nan
        if len(known):
            size += sign * estimates.value[known].sum() / len(known)
            variance += (estimates.ground[known] + estimates.local[known]).sum() / len(known) ** 2
    return size, math.sqrt(variance)
