"""Kernels run as Python, with the arithmetic of their machine code.

Python and NumPy differ from Numba in small ways that would show in a result's last bits. A float32
times 0.5 stays a float32, `x ** 3` is rounded once and not twice, two booleans add up to one, and
a division by zero raises. So a kernel's source is translated, and its arrays are read through a
view that gives each element Numba's rules.
"""

import ast
import ctypes
import functools
import inspect
import math
import operator
import os
from collections.abc import Callable, Iterator
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from stream_adjust.linalg.kernel_cache import globals_of

_WIDE = frozenset(map(np.dtype, (np.float64, np.int64, np.uint64)))


def _single_operator(operation: Callable[[float, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(one: Any, other: Any) -> Any:
        result = operation(one, other)
        # Rounding to double and then to single precision is exact for these four operations.
        return _Single(np.float32(result)) if type(other) in (_Single, _Short, bool) else result

    return apply


class _Short(int):
    """An integer of up to 16 bits, which does not widen a float32."""


class _Single(float):
    """A float32, which stays one only in arithmetic with another."""

    __slots__ = ()
    __add__, __radd__ = map(_single_operator, (float.__add__, float.__radd__))
    __sub__, __rsub__ = map(_single_operator, (float.__sub__, float.__rsub__))
    __mul__, __rmul__ = map(_single_operator, (float.__mul__, float.__rmul__))
    __truediv__, __rtruediv__ = map(_single_operator, (float.__truediv__, float.__rtruediv__))

    def __neg__(self) -> "_Single":
        return _Single(float.__neg__(self))

    def __abs__(self) -> "_Single":
        return _Single(float.__abs__(self))


class _Narrow(np.ndarray):
    """An array of records, or of elements narrower than 64 bits."""

    def __getitem__(self, index: Any) -> Any:
        value = np.ndarray.__getitem__(self, index)
        convert = _SCALARS.get(type(value))
        return convert(value) if convert else value

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


class _Record:
    """An element of an array of records, with its fields as attributes."""

    def __init__(self, record: np.void) -> None:
        self.__dict__["_record"] = record

    def __getattr__(self, name: str) -> Any:
        return _taken(self._record[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self._record[name] = value


_SCALARS: dict[type, Callable[[Any], Any]] = {
    **dict.fromkeys((np.int8, np.int16, np.uint8, np.uint16), _Short),
    **dict.fromkeys((np.int32, np.uint32), np.int64),
    **{np.float32: _Single, np.bool_: bool, np.void: _Record},
}


def _each(convert: Callable[[Any], Any], values: Any) -> Any:
    return getattr(values, "_make", tuple)(map(convert, values))


def _taken(value: Any) -> Any:
    """Return a value as the kernel is to see it."""
    if convert := _SCALARS.get(type(value)):
        return convert(value)
    if isinstance(value, np.ndarray):
        return value.view(np.ndarray if value.dtype in _WIDE else _Narrow)
    return _each(_taken, value) if isinstance(value, tuple) else value


def _returned(value: Any) -> Any:
    """Return a value as compiled code would hand it back."""
    if isinstance(value, tuple):
        return _each(_returned, value)
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if isinstance(value, np.generic):
        return value.item()
    return value.real if isinstance(value, _Single | _Short) else value


def _never_raising(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(one: Any, other: Any) -> Any:
        try:
            return operation(one, other)
        except ZeroDivisionError:
            result = operation(np.array(one)[()], other)
            return _Single(result) if type(one) is type(other) is _Single else result

    return apply


_divide = _never_raising(operator.truediv)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent != 2:
        return _MATH.sqrt(base) if exponent == 0.5 else _MATH.pow(base, exponent)
    if isinstance(exponent, float):
        base = base if type(exponent) is _Single else float(base)
    result = one = type(base)(1)
    remaining = abs(int(exponent))
    while remaining:
        result = result * base if remaining & 1 else result
        base, remaining = base * base, remaining >> 1
    return _divide(one, result) if exponent < 0 else result


@functools.cache
def _in_single_precision(name: str, arguments: int) -> Callable[..., float]:
    """Return `logf` or the like, whose result is not always that of `log` rounded."""
    library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    return ctypes.CFUNCTYPE(*[ctypes.c_float] * (1 + arguments))((f"{name}f", library))


def _of_libm(name: str) -> Callable[..., Any]:
    """Return a function of the C library, which Python's `math` wraps with exceptions."""
    exact, lenient = getattr(math, name), getattr(np, name)

    def apply(*numbers: Any) -> Any:
        if isinstance(numbers[0], np.ndarray):
            return np.vectorize(apply, otypes=[np.result_type(numbers[0], "f")])(*numbers)
        if type(numbers[0]) is type(numbers[-1]) is _Single:
            return _Single(_in_single_precision(name, len(numbers))(*numbers))
        try:
            return exact(*numbers)
        except (ValueError, OverflowError):
            return float(lenient(*numbers))

    return apply


def _to_integer(convert: Callable[[Any], int]) -> Callable[[Any], int]:
    return lambda number: convert(number) if math.isfinite(number) else -(2**63)


def _unifying(choose: Callable[..., Any]) -> Callable[..., Any]:
    """Return `min` or `max`, whose result has the widest type among its arguments."""

    def apply(*numbers: Any) -> Any:
        chosen = choose(*numbers)
        kind = type(chosen)
        for number in numbers:
            if type(number) is not kind and (kind is _Single or isinstance(number, float)):
                return float(chosen)
        return chosen

    return apply


_LIBM = "sqrt exp expm1 log log1p log2 log10 pow sin cos tan tanh atan atan2"
_EXACT = {name: _of_libm(name) for name in _LIBM.split()}
_ROUNDING = {"ceil": _to_integer(math.ceil), "floor": _to_integer(math.floor)}
_MATH = SimpleNamespace(**{**vars(math), **_EXACT, **_ROUNDING, "hypot": np.hypot})
_NUMPY = SimpleNamespace(**{**vars(np), **_EXACT})
_BUILTINS = {
    "min": _unifying(min),
    "max": _unifying(max),
    "int": _to_integer(int),
    "float": lambda number: number if type(number) is _Single else float(number),
    "_taken": _taken,
    "_Div": _divide,
    "_FloorDiv": _never_raising(operator.floordiv),
    "_Mod": _never_raising(operator.mod),
    "_Pow": _power,
    "_Invert": lambda value: not value if isinstance(value, bool) else ~value,
    "_widened": lambda value: value if isinstance(value, np.ndarray) else float(value),
}


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Name(name, ast.Load()), [*arguments], []), arguments[0])


class _Translator(ast.NodeTransformer):
    """Puts the functions above in place of the operations that differ."""

    def visit(self, node: ast.AST) -> Any:
        node = self.generic_visit(node)
        name = f"_{type(getattr(node, 'op', None)).__name__}"
        match node:
            case ast.FunctionDef():
                node.decorator_list, node.returns = [], None
            case ast.arg():
                node.annotation = None
            case ast.BinOp() if name in _BUILTINS:
                return _call(name, node.left, node.right)
            case ast.UnaryOp() if name in _BUILTINS:
                return _call(name, node.operand)
            case ast.AugAssign() if name in _BUILTINS:
                old = ast.parse(ast.unparse(node.target), mode="eval").body
                new = _call(name, ast.increment_lineno(old, node.lineno - 1), node.value)
                return ast.copy_location(ast.Assign([node.target], new), node)
            case ast.Compare() | ast.Call(func=ast.Attribute()):
                return _call("_taken", node)
            case ast.If(test=ast.Call(func=ast.Name("_taken"), args=[test])):
                node.test = test
            case ast.IfExp(body=ast.Constant(float())) | ast.IfExp(orelse=ast.Constant(float())):
                return _call("_widened", node)
        return node


def _global(value: Any) -> Any:
    if value is math or value is np:
        return _MATH if value is math else _NUMPY
    if getattr(value, "role", "native") != "native":
        return _translated(inspect.unwrap(value))
    return _taken(value)


@functools.cache
def _translated(function: FunctionType) -> Callable[..., Any]:
    lines, first = inspect.getsourcelines(function)
    tree = _Translator().visit(ast.increment_lineno(ast.parse("".join(lines)), first - 1))
    namespace = {**_BUILTINS, **{name: _global(v) for name, v in globals_of(function).items()}}
    exec(compile(ast.fix_missing_locations(tree), inspect.getfile(function), "exec"), namespace)
    return namespace[function.__name__]


@functools.cache
def prepare(function: FunctionType) -> Callable[..., Any]:
    """Return a function that does what the compiled `function` would."""
    translated = _translated(function)

    def run(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            return _returned(translated(*_taken(args)))

    return run
