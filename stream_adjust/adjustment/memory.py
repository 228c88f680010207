"""The memory that a factorisation will need, known from the symbolic analysis before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from stream_adjust.linalg import Symbolic
from stream_adjust.model.errors import AdjustmentError, ConfigError, show

LIMIT_VARIABLE = "STREAM_ADJUST_MEMORY_MIB"

_MIB = 2**20
# Less than this is not worth asking the system about.
_NEGLIGIBLE_BYTES = 32 * _MIB
# Variance components and a term that is given up factor again while the last factor is still held.
_FACTORS_HELD = 2
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def needed_bytes(symbolic: Symbolic, terms: int) -> int:
    """The most that factors and their workspace take, with `terms` unknowns per node."""
    blocks = _FACTORS_HELD * symbolic.factor_blocks + symbolic.work_blocks
    return 8 * terms * terms * int(blocks)


def check_memory(symbolic: Symbolic, terms: int) -> None:
    """Refuse a factorisation that would take the process past its limit."""
    needed = needed_bytes(symbolic, terms)
    if needed < _NEGLIGIBLE_BYTES or (limit := limit_bytes()) is None:
        return
    if needed > (free := max(0, limit - _resident_bytes())):
        raise AdjustmentError(
            f"the adjustment needs {needed // _MIB} MiB of memory, and {free // _MIB} MiB of the "
            f"limit of {limit // _MIB} MiB are free; check that the sections join the right "
            "benchmarks, use a model with fewer terms, or allow more memory"
        )


def limit_bytes() -> int | None:
    """The limit that the environment states, else the least that the system sets, if known."""
    if stated := os.environ.get(LIMIT_VARIABLE):
        if not stated.isdecimal() or not int(stated):
            raise ConfigError(f"{LIMIT_VARIABLE} must be a number of MiB, not {show(stated)}")
        return int(stated) * _MIB
    limits = _control_group_limits()
    with suppress(ImportError, ValueError, OSError):  # Windows has neither
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(own)[0] for own in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=None)


def _control_group_limits() -> list[int]:
    """What a container or systemd allows, under control groups of version 1 or 2."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                own = Path(path.lstrip("/"))
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for group in (own, *own.parents):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        file = _CONTROL_GROUPS / controllers / group / name
                        limits.append(int(file.read_text()))
    return limits


def _resident_bytes() -> int:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0
