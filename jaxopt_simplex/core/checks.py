"""Checks of user input that raise at once on concrete values and give a flag on traced ones."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


class Rule(NamedTuple):
    """A condition on input, true everywhere if all is well, and the message for when it is not."""

    holds: Any
    message: str | Callable[[], str]


def is_traced(*values: Any) -> bool:
    """Whether any leaf of `values` is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def enforce(rules: Iterable[Rule]) -> None:
    """Raise ValueError for the first broken rule. Traced rules are left to `all_hold`."""
    for holds, message in rules:
        if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
            raise ValueError(message if isinstance(message, str) else message())


def all_hold(rules: Iterable[Rule]) -> Array:
    """Whether every rule holds, as a traced flag."""
    valid = jnp.array(True)
    for rule in rules:
        valid &= jnp.all(rule.holds)
    return valid


def unmasked(value: Any) -> np.ndarray:
    """`value` as a NumPy array, with NaN for masked entries, which NumPy would read as data."""
    if isinstance(value, float) or type(value) is np.ndarray:
        return np.asarray(value)
    if _is_tensor(value):  # PyTorch's, which may require grad, or have a type that NumPy lacks
        value = value.detach().cpu()
        return (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, list | tuple) and any(np.ma.is_masked(a) or _is_tensor(a) for a in value):
        return np.array([unmasked(part) for part in value])
    if np.ma.is_masked(value) and value.dtype.kind in "fiub":
        return value.astype(float).filled(np.nan)
    return np.asarray(value)


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and hasattr(value, "is_floating_point")


def real(name: str, value: Any) -> Any:
    """`value` as a Python float or an array of floats, or a TypeError that names it."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else unmasked(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array; its rows differ.") from error
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if not jnp.issubdtype(value.dtype, jnp.integer):
        hint = " Use inf or -inf, not None, for no limit." if value.dtype == object else ""
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.{hint}")
    return value.astype(float)


def scalar(name: str, value: Any) -> Any:
    """`value` as one real number."""
    value = real(name, value)
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, not an array of shape {np.shape(value)}. "
            "To solve for several, use jax.vmap or js.batch."
        )
    return value


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python int of at least `least`. Such numbers fix shapes, so none is traced."""
    if is_traced(value):
        raise TypeError(f"{name} fixes the shape of the program: pass a Python int, not a tracer.")
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)  # type: ignore[call-overload]


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field of `settings` that shapes the program, so that a new value recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


def settings(cls: type[T]) -> type[T]:
    """Register a frozen dataclass as a pytree that is rebuilt without `__post_init__`.

    `register_dataclass` would run the input checks on the placeholders that JAX puts in leaves.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, n) for n in traced], tuple(getattr(self, n) for n in fixed)

    def unflatten(constants: tuple[Any, ...], leaves: Iterable[Any]) -> T:
        self = object.__new__(cls)
        self.__dict__.update(zip(fixed + traced, (*constants, *leaves), strict=True))
        return self

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def assign(self: Any, **values: Any) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    self.__dict__.update(values)


def on_host(*values: Any) -> tuple[Any, ...]:
    """The array module to check `values` with, then the values: NumPy unless one is traced.

    NumPy keeps a check of concrete values immediate, also inside the caller's `jit`.
    """
    if not is_traced(values):
        return np, *(np.asarray(value) for value in values)
    dtype = float_dtype(values)
    return jnp, *(jnp.asarray(jax.lax.stop_gradient(value), dtype) for value in values)


def float_dtype(tree: Any) -> Any:
    """float32 if that is all the arrays of `tree` hold, else JAX's default float."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    arrays = [a for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    sizes = [a.dtype.itemsize for a in arrays if not getattr(a, "weak_type", False)]
    return jnp.dtype("float32") if sizes and max(sizes) <= 4 else jnp.result_type(float)
