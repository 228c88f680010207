"""The decorators of the project's kernels, and the choice between interpreting and compiling them.

Compiling all kernels takes far longer than adjusting a small survey in plain Python. So a kernel
whose machine code is not on disk is interpreted until that has cost about as much as compiling it
would. Both ways give the same bits. Numba is imported only when machine code is wanted.

A kernel's arithmetic is IEEE's: a division by zero gives an infinity or NaN, as in NumPy. Keep
each variable to one type. One that holds a float32 on one path and a float64 on another is always
a float64 to Numba, which the interpreter cannot know.
"""

import functools
import inspect
import logging
import os
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from stream_adjust.linalg import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Only the ratio of these times matters. They are seconds on an ordinary core.
_COMPILING_A_BYTE = 5e-4  # of bytecode
_STARTING_THE_COMPILER = 0.5
_INTERPRETING_AN_ELEMENT = 5e-6
# A kernel that one process calls this often serves a stream, which is likely to go on.
_MOST_CALLS = 200

_lock = threading.RLock()


class Kernel(functools.partial):
    """A function that becomes machine code when that pays.

    It is a `partial` because that forwards a call at the speed of C, and can be pointed elsewhere:
    first at `_call`, and then at Numba's dispatcher.
    """

    __wrapped__: Any
    role = "kernel"

    def __new__(cls, function: Callable[..., Any]) -> "Kernel":
        self = super().__new__(cls, function)
        functools.update_wrapper(self, function)
        self._point_at(self._call)
        return self

    def __init__(self, function: Callable[..., Any]) -> None:
        self.signatures: dict[kernel_cache.Signature, Any] = {}  # each with its machine code
        self._calls, self._rate = 0, _INTERPRETING_AN_ELEMENT
        self._dispatcher: Any = None

    @functools.cached_property
    def entry(self) -> kernel_cache.Entry:
        """What the disk holds of this kernel."""
        return kernel_cache.Entry(self.__wrapped__)

    def load(self, signature: kernel_cache.Signature, or_compile: bool = False) -> bool:
        """Take up the machine code for these types of argument, and tell whether there was any."""
        with _lock:
            if signature in self.signatures:
                return True
            if not (or_compile or self.entry.has(signature)):
                return False
            from stream_adjust.linalg import machine_code

            code = machine_code.load(self.entry, signature)
            if code is None and or_compile:
                announce()
                code = machine_code.build(self.entry, signature)
            if code is not None:
                self.signatures[signature] = code
            return code is not None

    def _point_at(self, target: Callable[..., Any]) -> None:
        cast(Any, self).__setstate__((target, (), None, self.__dict__))

    def _call(self, *args: Any, **named: Any) -> Any:
        if named:
            args = inspect.signature(self.__wrapped__).bind(*args, **named).args
        return self._resolve(*args)(*args)

    def _resolve(self, *args: Any) -> Callable[..., Any]:
        """Return what should run a call for whose types no machine code is loaded."""
        tier = os.environ.get("STREAM_ADJUST_KERNELS")
        if tier == "interpreted":
            return self._interpret
        cost = self.entry.seconds_interpreted + self._rate * _elements(args)
        pays = cost > _COMPILING_A_BYTE * self.entry.size + _STARTING_THE_COMPILER
        pays = pays or tier == "compiled" or self._calls >= _MOST_CALLS
        signature = kernel_cache.describe(args)
        if not self.load(signature, or_compile=pays or not self.entry.has_source):
            return self._interpret
        from stream_adjust.linalg import machine_code

        with _lock:
            if self._dispatcher is None:
                self._dispatcher = machine_code.dispatcher(self.__wrapped__, self._resolve)
                self._point_at(self._dispatcher)
            return machine_code.attach(self._dispatcher, self.signatures[signature], args)

    def _interpret(self, *args: Any) -> Any:
        from stream_adjust.linalg import interpreter

        run = interpreter.prepare(self.__wrapped__)
        start = time.thread_time()
        result = run(*args)
        seconds = time.thread_time() - start
        self._calls, self._rate = self._calls + 1, seconds / _elements(args)
        self.entry.charge(seconds)
        return result


def compiled(function: Function) -> Function:
    """Make `function` a kernel.

    Its machine code releases the GIL. It checks neither bounds nor whether an array is read-only.
    """
    return cast(Function, Kernel(function))


def _marker(role: str) -> Callable[[Function], Function]:
    def mark(function: Function) -> Function:
        cast(Any, function).role = role
        return function

    return mark


subroutine = _marker("subroutine")
"""Make a function callable from kernels. It must not allocate arrays."""

inlined = _marker("inlined")
"""Make a function a `subroutine` whose code is copied into each caller."""

native = _marker("native")
"""Mark a function whose machine code is written by the one of the same name in `intrinsics`."""


def as_input(array: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Return `array` or a copy that is contiguous, aligned and of this type.

    A kernel is compiled anew for each type and layout of its arguments.
    """
    result = np.ascontiguousarray(array, dtype)
    return result if result.flags.aligned else result.copy()


@functools.cache
def announce() -> None:
    """Say, once, why the program is about to pause."""
    logging.getLogger("stream_adjust").warning(
        "Compiling numerical kernels for this machine; later runs start at once."
    )


def _elements(value: Any) -> int:
    """Count the numbers in the arguments. Some are added for what a call costs at any size."""
    return 100 + sum(map(_elements, value)) if isinstance(value, tuple) else np.size(value)
