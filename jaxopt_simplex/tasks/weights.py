"""Known measurement errors, by which a fit's residuals are divided."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import PyTree
from ..core.checks import Rule, on_host, real, unmasked
from ..staging.tracing import flat_residuals


def as_sigma(sigma: Any) -> PyTree:
    """`sigma` as an array or a pytree of them, which later changes to the user's do not reach."""

    def is_array(node: Any) -> bool:
        if isinstance(node, list | tuple):
            return all(isinstance(entry, numbers.Real) for entry in node)
        return node is None

    def checked(leaf: Any) -> Any:
        leaf = real("sigma", leaf)
        return leaf if isinstance(leaf, jax.Array) else np.array(leaf)

    return jax.tree.map(checked, sigma, is_leaf=is_array)


def sigma_rules(sigma: PyTree) -> Iterator[Rule]:
    """Every error is a positive number."""
    for leaf in jax.tree.leaves(sigma):
        xp, leaf = on_host(leaf)
        yield Rule(
            xp.isfinite(leaf) & (leaf > 0),
            "sigma must be positive and finite. To leave a point out, remove its residual.",
        )


class Weighted:
    """A function's residuals over their errors. It can be pickled if the function can."""

    def __init__(
        self, fun: Callable[..., Any], sigma: PyTree, host: bool = False, stacked: bool = False
    ) -> None:
        self.__wrapped__, self.sigma, self.host, self.stacked = fun, sigma, host, stacked

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return self._divided(self.__wrapped__(x, *args))[0]

    def _divided(self, value: PyTree) -> tuple[Any, Any]:
        """The residuals as a vector, or a stack of them, over their errors; and the errors."""
        if self.stacked:
            value = unmasked(value)
            errors = _errors(np, self.sigma, value[0])
            return value.reshape(len(value), -1) / errors, errors
        xp = np if self.host else jnp
        residuals = flat_residuals(xp, value)
        errors = _errors(xp, self.sigma, value).astype(residuals.dtype)
        return residuals / errors, errors


class WeightedPair(Weighted):
    """The same for a black box's function that also gives the Jacobian."""

    def __call__(self, x: PyTree, *args: Any) -> Any:
        value, jacobian = self.__wrapped__(x, *args)
        structure: Any = jax.tree.structure(x)
        residuals, errors = self._divided(value)

        def divided(leaf: Any) -> Any:
            leaf = unmasked(leaf.toarray() if hasattr(leaf, "toarray") else leaf)
            if leaf.size % residuals.size:
                return leaf  # the solve names the shape that it should have
            return (leaf.reshape(*residuals.shape, -1) / errors[:, None]).reshape(leaf.shape)

        return residuals, structure.unflatten(map(divided, structure.flatten_up_to(jacobian)))


def _errors(xp: Any, sigma: PyTree, value: PyTree) -> Any:
    """An error for each entry of `flat_residuals(value)`."""
    structure: Any = jax.tree.structure(sigma)
    try:
        groups = [jax.tree.leaves(part) for part in structure.flatten_up_to(value)]
    except ValueError:
        raise ValueError(
            "sigma must be an array, or have the structure of the residuals, "
            f"{jax.tree.structure(value)}, not {structure}."
        ) from None
    errors = []
    for own, leaves in zip(jax.tree.leaves(sigma), groups, strict=True):
        for piece, leaf in zip(_shared(xp, own, leaves), leaves, strict=True):
            errors += [piece.ravel().astype(float)] * (2 if np.iscomplexobj(leaf) else 1)
    return xp.concatenate(errors)


def _shared(xp: Any, sigma: Any, leaves: list[Any]) -> list[Any]:
    """One array of errors, spread over arrays of residuals."""
    shapes, sizes = [np.shape(leaf) for leaf in leaves], [np.size(leaf) for leaf in leaves]
    pieces = [sigma] * len(leaves)
    if len(leaves) > 1 and sigma.shape == (sum(sizes),):
        flat = xp.split(sigma, np.cumsum(sizes)[:-1])
        pieces = [piece.reshape(shape) for piece, shape in zip(flat, shapes, strict=True)]
    elif len(leaves) > 1 and sigma.shape == (len(leaves),):
        pieces = list(sigma)
    try:
        return [xp.broadcast_to(a, shape) for a, shape in zip(pieces, shapes, strict=True)]
    except ValueError:
        raise ValueError(
            f"sigma has shape {sigma.shape}, but the residuals have {', '.join(map(str, shapes))}. "
            "Give one standard deviation, or one for each residual. For correlated errors, "
            "whiten the residuals and pass sigma=1."
        ) from None
