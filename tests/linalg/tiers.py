"""Surveys that reach every kernel. Run as a module, this rewrites stream_adjust/kernels.txt."""

import os
import pkgutil
import re
import tempfile
from itertools import islice
from pathlib import Path
from unittest import mock

import numpy as np

import stream_adjust
from stream_adjust import Analysis, Config, Epoch, Network
from stream_adjust import simulation as sim
from stream_adjust.linalg import kernel_cache
from stream_adjust.linalg.jit import Kernel
from stream_adjust.model import limits
from tests.gravity.surveys import Region
from tests.surveys import Ground, sections

PACKAGE = Path(stream_adjust.__file__).parent


def kernels():
    """Every kernel of the package, by the name that kernels.txt gives it."""
    for file in sorted(PACKAGE.rglob("*.py")):
        for name in re.findall(r"^@compiled\ndef (\w+)", file.read_text("utf-8"), re.MULTILINE):
            module = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
            kernel = pkgutil.resolve_name(f"{module}:{name}")
            assert isinstance(kernel, Kernel)
            yield f"{module}:{name}", kernel


def outermost():
    """The names of the kernels that no other kernel calls."""
    called = [v for _, k in kernels() for v in kernel_cache.globals_of(k.__wrapped__).values()]
    return [name for name, kernel in kernels() if all(kernel is not other for other in called)]


def simulated(layout, epochs, days=365.25, **options):
    return sim.Simulation(layout, sim.regional_motion(layout, 5, 1), epochs, days, **options)


def jumping(survey, at, mm):
    east = survey.layout.x > survey.layout.x.mean()
    return [survey.epoch(i, mm * east * (i >= at)) for i in range(survey.epochs)]


def ragged(epochs, spread_days=0, blunders=()):
    """A fifth of the sections are missing, and the others may have their own times."""
    draw = np.random.default_rng(5)
    for number, epoch in enumerate(epochs):
        message = epoch.to_message()
        table = message["levelling"]
        kept = np.flatnonzero(draw.random(len(table["dh_m"])) < 0.8)
        if spread_days:
            seconds = draw.integers(0, spread_days * 86_400, len(table["dh_m"]))
            table["time"] = list(map(str, np.datetime64(message["time"][:19]) + seconds))
        table["dh_m"][draw.choice(kept)] += 0.03 * (number in blunders)
        message["levelling"] = {name: [values[i] for i in kept] for name, values in table.items()}
        yield Epoch.from_message(message)


def with_heights(survey):
    draw, ids = np.random.default_rng(2), survey.layout.ids
    for number, epoch in enumerate(survey):
        mm = survey.motion.displacement_mm(survey.years(number)) + draw.normal(0, 1, len(ids))
        table = {
            "id": ids,
            "height_m": list(survey.height_m + mm / 1000),
            "sigma_mm": [1] * len(ids),
        }
        yield Epoch.from_message({**epoch.to_message(), "heights": table})


def small_surveys():
    """Pairs of settings and epochs."""
    site, restless = sim.cross_fault(16), {"ground_noise": sim.RESTLESS}
    stated = {"model": "stated", "white_mm": 0.5, "flicker_mm": 0.5, "walk_mm": 0.5}
    conditions = [
        {"kind": "block", "points": ["B1", "B2", "B7"]},
        {"kind": "velocity", "points": ["B9"], "velocity_mm_yr": 1.0, "sigma_mm_yr": 0.5},
    ]
    yield {"model": "acceleration"}, jumping(simulated(site, 36, 14, runs=2, **restless), 28, 15)
    yield {}, ragged(simulated(sim.grid(3), 36, 7))
    yield {"annual": True}, ragged(simulated(site, 14, 60, **restless), 0, (5, 9))
    yield {}, ragged(simulated(sim.lines(3, 6), 6, runs=2), 60, (3,))
    yield {"model": "static"}, jumping(simulated(site, 5, 60), 3, 8)
    yield {"model": "piecewise"}, ragged(simulated(sim.grid(4), 12))
    yield {"model": "piecewise", "noise": stated}, simulated(sim.grid(3), 5)
    with mock.patch.object(limits, "MAX_TERMS", 2):  # a chain from the second epoch on
        yield {"model": "piecewise", "noise": stated}, simulated(sim.grid(3), 3)
    yield {"noise": stated, "constraints": conditions}, simulated(sim.grid(4), 4)
    block = {"kind": "block", "points": [f"B{number}" for number in range(1, 45)]}
    yield {"noise": stated, "constraints": [block]}, simulated(sim.grid(7), 3)
    yield {"datum": {"kind": "auto"}}, jumping(simulated(sim.grid(5), 5), 3, 12)
    fixed = {"kind": "fixed", "heights_m": {"B1": 100.0}}
    yield {"datum": fixed, "steps": [{"time": "2022-06-01"}]}, simulated(sim.grid(4), 5)
    yield {}, with_heights(simulated(site, 6, 90))
    ground, parts = Ground(1), sections("01 12 20 34 45 53 56")
    correlated = {"covariance": [{"rows": [0, 1], "correlation": [[1, 0.3], [0.3, 1]]}]}
    epochs = [ground.epoch(t, parts[: 6 + (t > 1)], 0.1, **correlated) for t in range(4)]
    yield {"model": "acceleration"}, epochs
    region = Region(1)
    yield {}, [region.both(years) for years in range(5)]


def large_surveys():
    """On larger networks, some kernels are compiled for each size of block."""
    survey = simulated(sim.lines(8), 5, ground_noise=sim.RESTLESS)
    for model in ("static", "velocity", "acceleration"):
        noise = {"model": "stated", "white_mm": 0.5, "walk_mm": 0.5}
        yield {"model": model, "noise": noise}, [survey.epoch(i) for i in range(4)]
    yield {"model": "acceleration"}, survey


def adjust(surveys):
    """Stream each survey, with a restart from the stored state before its last epoch."""
    for settings, epochs in surveys:
        *earlier, last = epochs
        with tempfile.TemporaryDirectory() as folder:
            for part in (earlier, [last]):
                with Network(Config(**settings), state=folder) as network:
                    for epoch in part:
                        network.update(Epoch.from_msgpack(epoch.to_msgpack()))


def analyse():
    analysis = Analysis(list(simulated(sim.grid(4), 4)), Config())
    analysis.quality()
    analysis.compare_models()
    analysis.relative_motion(["B1"], ["B5"])


def _lines():
    by_size = sorted(kernels(), key=lambda item: -item[1].entry.size)
    return [f"{name} {own}\n" for name, k in by_size for own in sorted(k.signatures, key=str)]


if __name__ == "__main__":
    os.environ["STREAM_ADJUST_KERNELS"] = "compiled"
    adjust(islice(small_surveys(), 1))
    commonest = _lines()
    adjust(islice(small_surveys(), 1, None))
    adjust(large_surveys())
    analyse()
    lines, every = dict.fromkeys(commonest + _lines()), list(kernels())
    (PACKAGE / "kernels.txt").write_text("".join(lines))
    print(f"{len(lines)} signatures of {len(every)} kernels")
    for name, kernel in every:
        if not kernel.signatures and name in outermost():
            print(f"no survey reaches {name}")
