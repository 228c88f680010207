"""Kernels as Numba compiles them.

Numba has no public way to store compiled code, to decline to compile a call, or to turn off
reference counting in a subroutine. This module and `intrinsics` are the only ones that use its
private names. pyproject.toml therefore bounds the version, and tests/linalg/test_jit.py and
tests/test_libraries.py check what is assumed here.
"""

import functools
import hashlib
import pickle
import pkgutil
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import compiler, registry, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from stream_adjust.linalg import intrinsics
from stream_adjust.linalg.kernel_cache import Entry, Signature, digest, globals_of

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Without reference counting a function cannot allocate, and costs nothing to call.
_OPTIONS_OF_ROLE: dict[str, dict[str, Any]] = {
    "kernel": _OPTIONS,
    "subroutine": {**_OPTIONS, "_nrt": False},
    "inlined": {**_OPTIONS, "_nrt": False, "forceinline": True},
}


def dispatcher(function: FunctionType, resolve: Callable[..., Any]) -> Any:
    """Return a dispatcher without code, which asks `resolve` about types that it does not know."""
    empty: Any = registry.CPUDispatcher(function, targetoptions={"nopython": True})
    empty._compile_for_args = resolve
    return empty


def attach(dispatcher: Any, code: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    """Have the dispatcher send calls with arguments like these to `code`, and return its entry."""
    seen = tuple(map(dispatcher.typeof_pyval, args))
    if seen not in dispatcher.overloads:
        dispatcher.add_overload(code._replace(signature=code.signature.replace(args=seen)))
    return code.entry_point


def build(entry: Entry, signature: Signature) -> Any:
    """Compile a kernel for these types of argument, and store the code."""
    options = {**_OPTIONS, "nopython": True, "nogil": True}
    kernel: Any = registry.CPUDispatcher(_linked(entry.function), targetoptions=options)
    kernel.compile(_types_of(signature))
    (code,) = kernel.overloads.values()
    if not code.library.has_dynamic_globals:
        content = serialize.dumps(_without_bitcode(*code._reduce()))
        entry.write(_suffix(signature), hashlib.sha256(content).digest() + content)
    return code


def _without_bitcode(library: Any, *rest: Any) -> Any:
    """Keep only the names from the bitcode, which serves to link and takes most of the memory."""
    name, kind, (object_code, bitcode) = library
    module = binding.parse_bitcode(bitcode)
    defined = [
        v.name for v in (*module.functions, *module.global_variables) if not v.is_declaration
    ]
    return defined, (name, kind, (object_code, binding.parse_assembly("").as_bitcode())), *rest


def load(entry: Entry, signature: Signature) -> Any:
    """Return the stored code for this machine, or None if it is missing or damaged."""
    stored = entry.read(_suffix(signature)) or b""
    if stored[:32] != hashlib.sha256(stored[32:]).digest():
        return None
    context = registry.cpu_target.target_context
    with global_compiler_lock:
        # Numba would first import its whole compiler. Finished code needs only the runtime.
        rtsys.initialize(context)
        defined, *parts = pickle.loads(stored[32:])
        context.codegen()._engine._defined_symbols.update(defined)
        return compiler.CompileResult._rebuild(context, *parts)


def _suffix(signature: Signature) -> str:
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    checks = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    return f"{digest(signature)}.{digest(processor, checks, numba.__version__, np.__version__)}"


def _types_of(signature: Signature) -> tuple[Any, ...]:
    """Return Numba's types of the arguments."""
    return tuple(map(_type, signature[1:]))


def _type(described: Signature) -> Any:
    if isinstance(described, tuple):
        name = described[0].split()[0]
        kind = None if name == "tuple" else pkgutil.resolve_name(name)
        return types.BaseTuple.from_types(_types_of(described), kind)
    if described == "None":
        return types.none
    text, *array = described.split()
    fields = [tuple(field.split("=")) for field in text.split(",")]
    element = numba.from_dtype(np.dtype(fields if "=" in text else text))
    return types.Array(element, int(array[0]), array[1]) if array else element


def _linked(function: FunctionType) -> FunctionType:
    """Return a copy of `function` in which each function that it calls is one that Numba knows."""
    called = {n: _callee(v) for n, v in globals_of(function).items() if hasattr(v, "role")}
    namespace = {**function.__globals__, **called}
    return FunctionType(function.__code__, namespace, None, function.__defaults__)


@functools.cache
def _callee(function: Any) -> Any:
    if function.role == "native":
        return getattr(intrinsics, function.__name__)
    copy = _linked(getattr(function, "__wrapped__", function))
    return register_jitable(**_OPTIONS_OF_ROLE[function.role])(copy)
