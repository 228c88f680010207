"""The kernels' machine code on disk, and the time that each has cost without it.

A file is named after all that went into it: the code of the kernel and of what it calls, their
constants, the types of the arguments, and the machine. So none is ever stale, and processes that
compile at the same moment do not disturb each other. Numba's own cache has neither property, fails
where no folder is writable, and cannot be consulted without importing Numba.
"""

import atexit
import contextlib
import functools
import hashlib
import inspect
import os
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

Signature = Any
"""The types of a call's arguments, as `describe` gives them."""

_HERE = Path(__file__).parent
_KEPT_UNUSED_S = 30 * 86_400


def describe(value: Any) -> Signature:
    """Return what Numba's type of `value` depends on, as text in nested tuples.

    Read-only arrays are not told apart, so that they share the code of the others.
    """
    if isinstance(value, tuple):
        kind = type(value)
        name = "tuple" if kind is tuple else f"{kind.__module__}:{kind.__name__}"
        return " ".join((name, *getattr(kind, "_fields", ()))), *map(describe, value)
    if value is None:
        return "None"
    if not isinstance(value, np.ndarray):
        return _dtype_text(np.dtype(type(value)))
    flags = value.flags
    layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
    return f"{_dtype_text(value.dtype)} {value.ndim} {layout}"


@functools.cache
def _dtype_text(dtype: np.dtype[Any]) -> str:
    return ",".join(f"{name}={dtype[name]}" for name in dtype.names) if dtype.names else str(dtype)


def globals_of(function: FunctionType) -> dict[str, Any]:
    """Return the global values that `function` may read, by name."""
    names = (name for code in _code_objects(function.__code__) for name in code.co_names)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _recipe(value: Any) -> Any:
    """Return all that is compiled into a kernel that reads this global value."""
    if getattr(value, "role", None) == "native":
        return value.__name__, _file_digest("intrinsics.py")
    if hasattr(value, "role"):
        return value.role, _function_digest(inspect.unwrap(value))
    if isinstance(value, np.ndarray):
        return describe(value), value.tobytes()
    if isinstance(value, int | float | str | tuple | np.generic | np.dtype):
        return value
    return getattr(value, "__name__", None), getattr(value, "_fields", None)


@functools.cache
def _function_digest(function: FunctionType) -> str:
    parts: list[Any] = [function.__module__, function.__qualname__, function.__defaults__]
    for code in _code_objects(function.__code__):
        constants = [c for c in code.co_consts if not isinstance(c, CodeType)]
        parts += [code.co_code, code.co_names, code.co_argcount, constants]
    return digest(parts, [_recipe(value) for value in globals_of(function).values()])


def _size(function: FunctionType) -> int:
    """Count the bytes of the code of `function` and of what it calls."""
    called = (v for v in globals_of(function).values() if getattr(v, "role", "native") != "native")
    return len(function.__code__.co_code) + sum(_size(inspect.unwrap(v)) for v in called)


@functools.cache
def _file_digest(name: str) -> str:
    return digest(__spec__.loader.get_data(str(_HERE / name)))  # type: ignore[union-attr]


def digest(*parts: Any) -> str:
    """Return a short name for these values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "stream-adjust")
    yield _HERE / "__pycache__" / "kernels"
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    if os.path.isabs(home := home or os.path.expanduser("~/.cache")):
        yield Path(home, "stream-adjust", "kernels")
    with contextlib.suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(tempfile.gettempdir(), f"stream-adjust-kernels-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # What is cached gets executed, so nobody else may be able to put it there.
        private = stat.S_ISDIR(status.st_mode) and not status.st_mode & 0o077
        if user is None or (private and status.st_uid == user):
            yield folder


@functools.cache
def folders() -> tuple[list[Path], Path | None]:
    """Return the folders to read, and the one to write: the first that can be written."""
    readable = []
    for folder in _candidates():
        readable.append(folder)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return readable, folder
    return readable, None


class Entry:
    """The files of one kernel. A file that cannot be read or written counts as missing."""

    def __init__(self, function: FunctionType) -> None:
        self.function, self.size = function, _size(function)
        self.has_source = os.path.isfile(function.__code__.co_filename)
        self._name = f"{function.__module__.removeprefix('stream_adjust.')}.{function.__name__}"
        python = sys.implementation.cache_tag
        self._version = digest(_function_digest(function), _file_digest("machine_code.py"), python)
        self.seconds_interpreted, self._charged = 0.0, False
        with contextlib.suppress(ValueError):
            self.seconds_interpreted = float(self.read("seconds") or 0)

    def has(self, signature: Signature) -> bool:
        """Tell whether some machine has left code for these types of argument."""
        pattern = f"{self._name}/{self._version}.{digest(signature)}.*"
        return any(any(folder.glob(pattern)) for folder in folders()[0])

    def read(self, suffix: str) -> bytes | None:
        """Return the content of one of the files."""
        for folder in reversed(folders()[0]):
            with contextlib.suppress(OSError):
                return (folder / self._name / f"{self._version}.{suffix}").read_bytes()
        return None

    def write(self, suffix: str, content: bytes) -> None:
        """Replace one of the files, and delete what older versions of the kernel left long ago."""
        if (root := folders()[1]) is None:
            return
        with contextlib.suppress(OSError):
            (folder := root / self._name).mkdir(exist_ok=True)
            (draft := folder / os.urandom(8).hex()).write_bytes(content)
            draft.replace(folder / f"{self._version}.{suffix}")
            for file in folder.iterdir():
                old = file.stat().st_mtime < time.time() - _KEPT_UNUSED_S
                if old and not file.name.startswith(self._version):
                    file.unlink()

    def charge(self, seconds: float) -> None:
        """Count time spent interpreting. It is kept, so that many short runs add up too."""
        self.seconds_interpreted += seconds
        if not self._charged:
            self._charged = True
            atexit.register(self.save_seconds)

    def save_seconds(self) -> None:
        """Store the time spent interpreting."""
        self.write("seconds", repr(self.seconds_interpreted).encode())
