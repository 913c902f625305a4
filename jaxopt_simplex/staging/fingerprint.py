"""A value that is equal for two traces only if they compute the same thing."""

import contextlib
import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .jaxprs import has_own_rule, primal_of

_known: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()


class ByIdentity:
    """A hashable stand-in for an object that has no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


class Fingerprint:
    """The operations of a jaxpr, and how they are joined. Derivative rules are left out."""

    def __init__(self, jaxpr: Any) -> None:
        self.has_rules = self.calls_back = self.calls_in_turn = False
        self._names: dict[Any, int] = {}
        inputs = tuple(self._define(variable) for variable in (*jaxpr.constvars, *jaxpr.invars))
        steps = tuple(map(self._step, jaxpr.eqns))
        self._parts = (inputs, steps, tuple(map(self._use, jaxpr.outvars)))
        self._hash = hash(self._parts)
        del self._names

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Fingerprint) and self._hash == other._hash
        return self is other or (alike and self._parts == other._parts)  # type: ignore[attr-defined]

    def _define(self, variable: Any) -> Hashable:
        self._names[variable] = len(self._names)
        return variable.aval

    def _use(self, atom: Any) -> Hashable:
        return (atom.aval, content(atom.val)) if isinstance(atom, Literal) else self._names[atom]

    def _step(self, equation: Any) -> Hashable:
        params = primal_of(equation) or equation.params
        self.has_rules |= has_own_rule(equation)
        self.calls_back |= equation.primitive.name == "pure_callback"
        self.calls_in_turn |= params.get("vmap_method") == "sequential"
        return (
            equation.primitive,
            tuple(map(self._use, equation.invars)),
            tuple((name, self._parameter(value)) for name, value in params.items()),
            tuple(map(self._define, equation.outvars)),
            _settings(equation.ctx),
        )

    def _parameter(self, value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return type(value), *map(self._parameter, value)
        if not hasattr(value, "eqns"):
            return _plain(value)
        inner = fingerprint_of(getattr(value, "jaxpr", value))
        self.has_rules |= inner.has_rules
        self.calls_back |= inner.calls_back
        self.calls_in_turn |= inner.calls_in_turn
        return inner, tuple(map(content, getattr(value, "consts", ())))


@functools.lru_cache(maxsize=32)
def _settings(context: Any) -> str:
    """The settings that an operation was traced under, such as `threefry_partitionable`."""
    return repr(context)


def fingerprint_of(jaxpr: Any) -> Fingerprint:
    """A jitted function gives the same jaxpr at each trace, so that is read only once."""
    return _known.get(jaxpr) or _known.setdefault(jaxpr, Fingerprint(jaxpr))


def content(value: Any) -> Hashable:
    """What an array holds. JAX's arrays cannot change, so a large one stands for itself."""
    if isinstance(value, jax.Ref | jax.core.Tracer):
        return ByIdentity(value)
    if isinstance(value, jax.Array):
        opaque = jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        if opaque or value.size > 2**16 or not value.is_fully_addressable:
            return ByIdentity(value)
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _plain(value: Any, depth: int = 0) -> Any:
    """A parameter that is no jaxpr. Callbacks are compared by their code and what it can reach."""
    if isinstance(value, np.ndarray) and not depth:
        return content(value)
    if isinstance(value, types.FunctionType) and depth < 8:
        return _function(value, depth + 1)
    if isinstance(value, functools.partial):
        given = (value.func, value.args, tuple(value.keywords.items()))
        return functools.partial, _plain(given, depth + 1)
    if type(value) is tuple:
        return tuple(_plain(part, depth) for part in value)
    if _from_jax(type(value)) and callable(value) and dataclasses.is_dataclass(value):
        return type(value), _plain(
            tuple(getattr(value, field.name) for field in dataclasses.fields(value)), depth + 1
        )
    with contextlib.suppress(TypeError):
        hash(value)
        return type(value), value
    return ByIdentity(value)


def _function(function: types.FunctionType, depth: int) -> Hashable:
    """A callback reads its variables when it runs, so it is they that must be the same.

    JAX's own wrappers are made anew at each trace and never change theirs, so the values count.
    """
    cells = function.__closure__ or ()
    if _from_jax(function):
        reach = tuple(_unpacked(cell.cell_contents, depth) for cell in cells)
    else:
        reach = tuple(map(ByIdentity, cells))
    defaults = (function.__defaults__, tuple((function.__kwdefaults__ or {}).items()))
    return function.__code__, ByIdentity(function.__globals__), reach, _plain(defaults, depth)


def _unpacked(value: Any, depth: int) -> Hashable:
    return _plain(tuple(value.items()) if type(value) is dict else value, depth)


def _from_jax(owner: Any) -> bool:
    # `functools.wraps` copies `__module__`, so a function is known by its globals.
    module = owner.__globals__.get("__name__") if hasattr(owner, "__code__") else owner.__module__
    return str(module).startswith("jax.")
