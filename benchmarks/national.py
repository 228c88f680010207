"""A national levelling network against its simulated truth, and the cost of many blunders.

    python -m benchmarks.national [velocities] [clean] [cost] [--size SHARE]

Four campaigns in thirty years level a grid of 45 km lines with 1 mm/√km. Each lasts a year, leaves
out a tenth of the lines and runs the rest one way or both. Benchmarks are lost and replaced,
junctions too. Basins sink by up to 40 mm/yr, an earthquake falls inside the third campaign, and
one observation in 300 is wrong by 100 mm.
"""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack

from benchmarks.alerts_sites import run_studies
from stream_adjust import Config, Epoch, Network, Result, adjust
from stream_adjust.model.time import YEAR_US, format_time, parse_time
from stream_adjust.simulation import Layout, Simulation, grid, lines, regional_motion

SECTIONS, BLUNDER_MM, QUAKE_YR = 15, 100.0, 22.5
_ORIGIN_US = parse_time("1985-01-01")
_CLEAR = 25.0  # in w²; noise then puts another observation first in less than 1% of the cases


def _date(years: float) -> str:
    return format_time(_ORIGIN_US + round(years * YEAR_US / 1e6) * 10**6)


@dataclass(frozen=True)
class Nation:
    """A simulated country. The `quake` is "stated" in the configuration, "unstated" or "none"."""

    seed: int
    junctions: int = 7
    quake: str = "stated"
    campaigns: tuple[float, ...] = (0.0, 12.0, 22.0, 30.0)
    blunder_share: float = 1 / 300

    @cached_property
    def layout(self) -> Layout:
        return lines(self.junctions, SECTIONS, 3.0)

    @cached_property
    def ground(self) -> tuple[np.ndarray, np.ndarray]:
        """The velocity and the step of each site."""
        draw, x, y = np.random.default_rng([self.seed, 0]), self.layout.x, self.layout.y
        x, y, side = x / 1000, y / 1000, x.max() / 1000
        velocity = 3 * np.sin(x / 90) * np.cos(y / 120)
        for east, north in draw.uniform(0.3, 1, (self.junctions // 3, 2)) * side:
            velocity -= draw.uniform(20, 40) * np.exp(-(np.hypot(x - east, y - north) ** 2) / 30**2)
        east, north = draw.uniform(0.4, 0.8, 2) * side
        step = 300 * np.sign(x - east) * np.exp(-(np.hypot(x - east, y - north) ** 2) / 35**2)
        return velocity, step * (self.quake != "none")

    @cached_property
    def config(self) -> Config:
        steps = [{"time": _date(QUAKE_YR)}] * (self.quake == "stated")
        return Config(steps=steps)

    @cached_property
    def survey(self) -> list[tuple[Epoch, np.ndarray]]:
        """Each campaign, and its wrong rows."""
        draw, layout = np.random.default_rng([self.seed, 1]), self.layout
        paths = np.column_stack(
            [layout.start.reshape(-1, SECTIONS), layout.end[SECTIONS - 1 :: SECTIONS]]
        )
        count, (velocity, step), survey = len(layout.ids), self.ground, []
        height, names, lost = (
            draw.uniform(0, 5e5, count),
            np.array(layout.ids, object),
            np.zeros(count, bool),
        )
        for number, year in enumerate(self.campaigns):
            rows = []
            for path in (path for path in paths if draw.random() > 0.1):
                path, begin = path[~lost[path]], year + draw.uniform(0, 0.9)
                run = np.column_stack(
                    [path[:-1], path[1:], begin + np.linspace(0, 0.08, len(path) - 1)]
                )
                rows += [run] if draw.random() < 0.6 else [run, run[:, [1, 0, 2]]]
            *ends, years = np.concatenate(rows).T
            start, end = np.array(ends, np.int64)
            km = np.hypot(layout.x[end] - layout.x[start], layout.y[end] - layout.y[start]) / 1000
            mm = height[end] - height[start] + (velocity[end] - velocity[start]) * years
            mm += (step[end] - step[start]) * (years >= QUAKE_YR) + draw.normal(0, np.sqrt(km))
            wrong = np.flatnonzero(draw.random(len(mm)) < self.blunder_share)
            mm[wrong] += BLUNDER_MM * draw.choice([-1, 1], len(wrong))
            table = {"from": names[start], "to": names[end], "dh_m": mm / 1000, "length_km": km}
            survey.append((Epoch(str(number), table | {"time": list(map(_date, years))}), wrong))
            replaced = draw.random(count) < 0.04
            names[replaced] += "'"
            height[replaced] += draw.normal(0, 500, replaced.sum())
            lost[self.junctions**2 :] |= draw.random(count - self.junctions**2) < 0.02
        return survey

    def scores(self, result: Result) -> np.ndarray:
        """The errors of the published velocities over their standard deviations."""
        site = dict(zip(self.layout.ids, self.ground[0], strict=True))
        true = np.array([site[name.rstrip("'")] for name in result.points["id"]])
        error, part = result.points["velocity_mm_yr"] - true, result.points["component"]
        known = ~np.isnan(error)
        error -= (
            np.bincount(part, np.where(known, error, 0)) / np.maximum(np.bincount(part, known), 1)
        )[part]
        return (error / result.points["velocity_sd_mm_yr"])[known]

    def placeable(self) -> np.ndarray:
        """For each blunder, whether Baarda's test over all campaigns would single it out.

        This is a dense adjustment with the true model. It takes each blunder to be the only one,
        and asks that its w² be expected to exceed that of every other observation by `_CLEAR`.
        """
        if not len(self.wrong):
            return np.zeros(0, bool)
        tables = [epoch.levelling for epoch, _ in self.survey]
        names, ends = np.unique(
            [[name for own in tables for name in getattr(own, end)] for end in ("start", "end")],
            return_inverse=True,
        )
        years = (np.concatenate([own.time_us for own in tables]) - _ORIGIN_US) / YEAR_US
        sigma_mm, count = np.sqrt(np.concatenate([own.length_km for own in tables])), len(years)
        ways = np.repeat([-1.0, 1.0], count), (np.tile(np.arange(count), 2), ends.ravel())
        terms = [np.ones(count), years / 10 - 1.5] + [years >= QUAKE_YR] * (self.quake != "none")
        rises = sparse.csr_array(ways, (count, len(names)))
        design = sparse.hstack([rises * (term / sigma_mm)[:, None] for term in terms], "csr")
        # A very weak prior on every term stands in for the datum.
        normals = (design.T @ design).toarray() + 1e-8 * np.eye(design.shape[1])
        upper = lapack.dpotri(cholesky(normals))[0]
        gain = design @ (upper + np.triu(upper, 1).T)
        redundancy = np.maximum(1 - (design * gain).sum(axis=1), 1e-5)
        found = []
        for row in self.wrong.tolist():
            square = (BLUNDER_MM / sigma_mm[row] * (design @ gain[row])) ** 2 / redundancy
            square[row] = 0.0
            found.append((BLUNDER_MM / sigma_mm[row]) ** 2 * redundancy[row] - square.max())
        return np.array(found) > _CLEAR

    @cached_property
    def wrong(self) -> np.ndarray:
        """The blunders among the observations of all campaigns."""
        first = np.cumsum([0, *(len(epoch.levelling) for epoch, _ in self.survey)])
        return np.concatenate([first[n] + wrong for n, (_, wrong) in enumerate(self.survey)])


def against_truth(nations: list[Nation]) -> Counter[str]:
    """Count the velocities, the blunders and the rejections of some countries."""
    counts = Counter[str]()
    for nation in nations:
        result = adjust([epoch for epoch, _ in nation.survey], nation.config)
        scores, rejected = np.abs(nation.scores(result)), result.observations["rejected"]
        found, placeable = rejected[nation.wrong], nation.placeable()
        own = {"velocities": len(scores), "beyond": sum(scores > 3), "within 1 sd": sum(scores < 1)}
        own |= {"blunders": len(found), "rejected": sum(found), "placeable": sum(placeable)}
        own |= {"placeable rejected": sum(found & placeable), "good": len(rejected) - len(found)}
        counts.update(own | {"good rejected": rejected.sum() - sum(found)})
    return counts


def velocities(size: float) -> None:
    count = max(round(5 * size), 1)
    for label, changes in {
        "stated earthquake": {},
        "unstated earthquake": {"quake": "unstated"},
        "no earthquake": {"quake": "none"},
        "two campaigns": {"quake": "none", "campaigns": (0.0, 12.0)},
        "no blunders": {"blunder_share": 0.0},
    }.items():
        own = against_truth([Nation(seed, **changes) for seed in range(count)])
        print(
            f"{label}: of {own['velocities']} velocities, "
            f"{own['beyond'] / own['velocities']:.2%} beyond 3 sd and "
            f"{own['within 1 sd'] / own['velocities']:.0%} within 1 sd; rejected "
            f"{own['placeable rejected']} of {own['placeable']} placeable blunders, "
            f"{own['rejected']} of all {own['blunders']}, and {own['good rejected']} of "
            f"{own['good']} other observations",
            flush=True,
        )


def false_blunders(layout: Layout, runs: int, sites: int, epochs: int, alpha: float) -> float:
    """The share of clean epochs that raise a blunder alert."""
    raised, config = 0, Config(alerts={"blunder_alpha": alpha})
    for seed in range(sites):
        site = Simulation(layout, regional_motion(layout, 3), epochs, runs=runs, seed=seed)
        raised += len({a.epoch for a in adjust(list(site), config).alerts if a.kind == "blunder"})
    return raised / sites / epochs


def clean(size: float) -> None:
    for name, layout, runs in (
        ("a single loop", lines(2, 2), 1),
        ("a single loop, double run", lines(2, 2), 2),
        ("an open line", grid(1, 9), 1),
        ("lines", lines(3, 5), 1),
        ("a grid", grid(5), 1),
    ):
        share = false_blunders(layout, runs, max(round(20 * size), 1), 10, 0.05)
        print(f"{name}, blunder_alpha 0.05: {share:.3f} of the epochs", flush=True)


def cost(size: float) -> None:
    """The fifth epoch of 100,000 observations, clean and with 1% wrong by 20 to 500 mm."""
    for _ in _costs(0.05):  # The first use of a compiled kernel loads it.
        pass
    for line in _costs(size):
        print(line, flush=True)


def _costs(size: float) -> Iterator[str]:
    for name, layout, runs in (
        ("grid, single run", grid(round(224 * size**0.5)), 1),
        ("grid, double run", grid(round(159 * size**0.5)), 2),
        ("lines, single run", lines(round(49 * size**0.5)), 1),
        ("lines, double run", lines(round(35 * size**0.5)), 2),
    ):
        site, draw = (
            Simulation(layout, regional_motion(layout, 0), 6, runs=runs),
            np.random.default_rng(0),
        )
        networks, seconds = (Network(), Network()), []
        for number, epoch in enumerate(site):
            dh_m = epoch.levelling.dh_m.copy()
            wrong = draw.choice(len(dh_m), len(dh_m) // 100 * (number == 4), replace=False)
            dh_m[wrong] += draw.choice([-1, 1], len(wrong)) * 0.02 * 25 ** draw.random(len(wrong))
            spoilt = epoch.replace(levelling=replace(epoch.levelling, dh_m=dh_m))
            for network, own in zip(networks, (epoch, spoilt), strict=True):
                began = time.process_time()
                result = network.update(own)
                seconds.append(time.process_time() - began)
            if len(wrong):
                rejected = result.observations["rejected"]
                others = rejected.sum() - rejected[wrong].sum()
                found = f"{rejected[wrong].sum()} of {len(wrong)} rejected, and {others} others"
        usual, spent, next_usual, next_spent = seconds[-4:]
        yield (
            f"{name}, {len(dh_m)} observations: clean {usual:.2f} s, with blunders "
            f"{spent / usual:.1f} times that, the next {next_spent / next_usual:.1f}; {found}"
        )


if __name__ == "__main__":
    run_studies(__doc__, velocities, clean, cost)
