"""Time the whole default pipeline, msgpack in to msgpack out, beside its peers.

    python -m benchmarks.speed [CASE ...]

The product and its peer take turns in one process on the same seeded epochs, and their answers
must agree. Peak memory is that of a fresh process that runs the product alone.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from itertools import starmap
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.peers import Arrays, Cholmod, Dense, Gtsam, Splu, Step
from stream_adjust import Config, Epoch, Network, Result, adjust
from stream_adjust import simulation as sim

CONFIG = Config(model="acceleration")
WARM_UP = 4  # three epochs open every term, and a fourth compiles what is left


def survey(layout: sim.Layout, epochs: int, days: float = 365.25) -> sim.Simulation:
    return sim.Simulation(layout, sim.regional_motion(layout, 5, 1), epochs, days, seed=1)


def timed(
    network: Network, data: bytes, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Result]:
    began = clock()
    result = network.update(Epoch.from_msgpack(data))
    assert result is not None and result.to_msgpack()
    return clock() - began, result


def arrays(own: sim.Simulation, number: int) -> Arrays:
    layout, levelling = own.layout, own.epoch(number).levelling
    sigma_mm = np.sqrt(levelling.length_km)
    return Arrays(layout.start, layout.end, 1000 * levelling.dh_m, sigma_mm, own.years(number))


def check(own: sim.Simulation, number: int, network: Network, result: Result, step: Step) -> None:
    """The peer's velocities, and a standard deviation if it has them, are the product's."""
    place = dict(zip(result.points["id"], range(len(own.layout.ids)), strict=True))
    velocity = result.points["velocity_mm_yr"][[place[name] for name in own.layout.ids]]
    now = np.array([0, 1, own.years(number)])
    np.testing.assert_allclose(velocity - velocity[0], step.values @ now, atol=1e-3)
    if step.cofactors is not None:
        ends = network.prior.cofactor([own.layout.ids[0], own.layout.ids[-1]], ["velocity_mm_yr"])
        np.testing.assert_allclose([1, -1] @ ends @ [1, -1], now @ step.cofactors[-1] @ now, 1e-6)


def race(
    layout: sim.Layout, rounds: int, *peer_types: type, days: float = 365.25, first: int = WARM_UP
) -> str:
    own, network = survey(layout, first + rounds, days), Network(CONFIG)
    earlier = [arrays(own, number) for number in range(first)]
    peers = [peer_type(len(layout.ids), earlier) for peer_type in peer_types]
    turns = []
    for number, epoch in enumerate(own):
        seconds, result = timed(network, epoch.to_msgpack())
        if number >= first:
            steps = [peer.step(arrays(own, number)) for peer in peers]
            for step in steps:
                check(own, number, network, result, step)
            turns.append([seconds, *(step.seconds for step in steps)])
    ours, *others = np.transpose(turns)
    compared = (
        f"{peer.name} {show(median(theirs))}, {median(theirs / ours):.3g}× as long"
        for peer, theirs in zip(peers, others, strict=True)
    )
    return "; ".join([show(median(ours)), *compared])


def _peak_megabytes(folder: Path) -> float:
    network = Network(CONFIG)
    for path in sorted(folder.iterdir()):
        timed(network, path.read_bytes())
    return peak_megabytes()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would start from the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def memory(layout: sim.Layout) -> str:
    """The peak of a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        for number, epoch in enumerate(survey(layout, WARM_UP + 5)):
            Path(folder, f"{number:03}").write_bytes(epoch.to_msgpack())
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return f"{pool.submit(_peak_megabytes, Path(folder)).result():.0f} MB"


def against_lines(epochs: Iterable[Epoch], count: int) -> str:
    """Time a network in turns with the unchanged lines of 100,500 benchmarks."""
    network, usual, pairs = Network(CONFIG), Network(CONFIG), []
    for own, other in zip(epochs, survey(sim.lines(50), count), strict=True):
        pairs.append((timed(network, own.to_msgpack())[0], timed(usual, other.to_msgpack())[0]))
    ours, theirs = np.transpose(pairs[WARM_UP:])
    return f"{show(median(ours))}, {median(ours / theirs):.3g}× the unchanged 100,500"


def million() -> str:
    layout, count = sim.lines(158), WARM_UP + 7
    return f"{against_lines(survey(layout, count), count)}; {memory(layout)}"


def growing() -> str:
    def with_spurs(number: int, epoch: Epoch) -> Epoch:
        message = epoch.to_message()
        for spur in range(number + 1):
            row = {"from": f"J{97 * spur + 1}", "to": f"new{spur}", "dh_m": 1.0, "length_km": 1.0}
            for name, column in message["levelling"].items():
                column.append(row[name])
        return Epoch.from_message(message)

    count = WARM_UP + 15
    return against_lines(starmap(with_spurs, enumerate(survey(sim.lines(50), count))), count)


def site() -> str:
    """Epochs about the 10,000th, in turns with those about the 100th of a second network."""
    messages = [epoch.to_msgpack() for epoch in survey(sim.cross_fault(16), 10_050, days=1)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(CONFIG, state=Path(folder, "young")) as young,
        Network(CONFIG, state=Path(folder, "old")) as old,
    ):
        for network, earlier in (young, messages[:50]), (old, messages[:-100]):
            for data in earlier:
                timed(network, data)
        turns = zip(messages[50:150], messages[-100:], strict=True)
        early, late = np.median([(timed(young, a)[0], timed(old, b)[0]) for a, b in turns], axis=0)
    return f"epoch 100 {show(early)}, epoch 10,000 {show(late)}, {late / early:.3g}×"


def piecewise() -> str:
    own, network = survey(sim.lines(5, 25), 40), Network(Config(model="piecewise"))
    seconds = [timed(network, epoch.to_msgpack())[0] for epoch in own]
    return f"{show(sum(seconds))} in all, the last {show(seconds[-1])}"


def _chain_alone() -> str:
    own = survey(sim.grid(10), 500, days=7)
    messages, seconds = [epoch.to_msgpack() for epoch in own], []
    with tempfile.TemporaryDirectory() as folder:
        with Network(Config(model="piecewise"), state=folder) as network:
            for data in messages:
                took, result = timed(network, data)
                seconds.append(took)
        peak = peak_megabytes()
    # All sections of an epoch share its time, so the rates are the changes between static epochs.
    alone = [adjust(epoch, Config(model="static")).points["height_m"] for epoch in own]
    changes_mm = [segment["velocity_mm_yr"] * own.years(1) for segment in result.segments or ()]
    np.testing.assert_allclose(changes_mm, 1000 * np.diff(alone, axis=0), rtol=0, atol=1e-8)
    at = ", ".join(f"epoch {n} {show(median(seconds[n - 5 : n]))}" for n in (125, 250, 500))
    return f"{show(sum(seconds))} in all; {at}; {peak:.0f} MB"


def chain() -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_chain_alone).result()


def conditions(kind: str) -> str:
    """2,000 scattered benchmarks with a condition each, in turns with the plain network."""
    layout = sim.lines(16)
    still = sim.Simulation(layout, sim.regional_motion(layout, 0, 0), WARM_UP + 5, 365.25, seed=1)
    messages = [epoch.to_msgpack() for epoch in still]
    points = np.random.default_rng(1).choice(layout.ids, 2000, replace=False).tolist()
    first = timed(Network(CONFIG), messages[0])[1].points
    heights = dict(zip(first["id"], first["height_m"].tolist(), strict=True))
    known = {"kind": "velocity", "velocity_mm_yr": 0, "sigma_mm_yr": 1}
    datum = {"heights_m": {p: heights[p] for p in points}, "sigmas_mm": dict.fromkeys(points, 5)}
    settings = {
        "velocities": {"constraints": [{**known, "points": [point]} for point in points]},
        "block": {"constraints": [{"kind": "block", "points": points}]},
        "datum": {"datum": {"kind": "weighted", **datum}},
    }[kind]
    found = []
    for noise in ({}, {"model": "stated", "white_mm": 0.5, "walk_mm": 0.5}):
        both = [Network(Config(model=CONFIG.model, noise=noise, **own)) for own in (settings, {})]
        pairs = [[timed(own, data, time.process_time)[0] for own in both] for data in messages]
        ours, plain = np.transpose(pairs[WARM_UP:])
        found.append(f"{show(median(ours))}, {median(ours / plain):.2g}× the plain network")
    return "; with ground noise ".join(found)


def command(*arguments: str) -> str:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(8):
            began = time.perf_counter()
            program = [sys.executable, "-m", "stream_adjust", *arguments]
            subprocess.run(program, check=True, capture_output=True, cwd=folder)
            seconds.append(time.perf_counter() - began)
    return show(median(seconds[1:]))


def show(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


CASES: dict[str, tuple[str, Callable[[], str]]] = {
    "small": ("A site of 16", lambda: race(sim.cross_fault(16), 300, Gtsam, days=1, first=100)),
    "short": ("Lines, 333", lambda: race(sim.lines(3, 28), 9, Gtsam)),
    "dense": ("Lines, 333", lambda: race(sim.lines(3, 28), 5, Dense)),
    "lines": ("Lines, 9,856", lambda: race(sim.lines(16), 9, Gtsam, Cholmod)),
    "grid": ("Grid, 100×100", lambda: race(sim.grid(100), 3, Gtsam)),
    "long": (
        "Lines, 100,500",
        lambda: f"{race(sim.lines(50), 7, Cholmod, Splu)}; {memory(sim.lines(50))}",
    ),
    "wide": ("Grid, 200×200", lambda: race(sim.grid(200), 7, Cholmod, Splu)),
    "million": ("Lines, 1,017,204", million),
    "growing": ("Lines, 100,500, with a new benchmark in every epoch", growing),
    "site": ("A site of 16 benchmarks, with the store", site),
    "piecewise": ("A knot per epoch, 40 epochs, 985 benchmarks", piecewise),
    "chain": ("A knot per epoch, 500 epochs, 100 benchmarks, with the store", chain),
    "constraints": ("Lines, 9,856, with 2,000 known velocities", lambda: conditions("velocities")),
    "block": ("Lines, 9,856, with a block of 2,000", lambda: conditions("block")),
    "datum": ("Lines, 9,856, with 2,000 weighted datum points", lambda: conditions("datum")),
    "help": ("--help", lambda: command("--help")),
    "demo": ("demo", lambda: command("demo")),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"no case {unknown.pop()}; there are {', '.join(CASES)}")
    for key in sys.argv[1:] or CASES:
        label, measure = CASES[key]
        print(f"{label}: {measure()}", flush=True)
