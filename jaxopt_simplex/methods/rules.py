"""Checks that the settings of several methods share."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.arrays import MAX_COUNT
from ..core.checks import Rule, assign, enforce, is_traced, on_host, scalar, whole
from ..core.method import Method


def accept(method: Method, numbers: tuple[str, ...] = (), **counts: int) -> None:
    """Check and store settings: real `numbers`, and whole `counts` given with their least value."""
    owner = type(method).__name__
    for name in numbers:
        assign(method, **{name: scalar(f"{owner}'s {name}", getattr(method, name))})
    for name, least in counts.items():
        assign(method, **{name: whole(f"{owner}'s {name}", getattr(method, name), least)})
    enforce(method.rules())


def accept_limit(method: Method, name: str) -> None:
    """Check and store a limit on steps. It fixes no shape, so it may be traced."""
    what, value = f"{type(method).__name__}'s {name}", getattr(method, name)
    value = scalar(what, value) if is_traced(value) else min(whole(what, value), MAX_COUNT)
    assign(method, **{name: value})


def positive(method: Method, *names: str) -> Iterator[Rule]:
    """The rules that these settings are positive and finite, unless they are None."""
    for name in names:
        if getattr(method, name) is not None:
            xp, value = on_host(getattr(method, name))
            message = f"{type(method).__name__}'s {name} must be positive and finite."
            yield Rule(xp.isfinite(value) & (value > 0), message)


def refuse_above(method: Method, size: int, limit: int) -> None:
    """Refuse a problem too large for a method that holds a point for each variable."""
    if size > limit:
        raise ValueError(
            f"{type(method).__name__} takes at most {limit:,} variables, not {size:,}: its "
            "memory grows with their square. Leave method out for the default."
        )


def like(value: Any, array: Array) -> Array:
    """A setting in the dtype of `array`."""
    return jnp.asarray(value).astype(array.dtype)
