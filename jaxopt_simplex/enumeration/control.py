"""Control flow that runs in Python if `eager`, where black boxes are called directly."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import select

T = TypeVar("T")


def repeat(eager: bool, going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if not eager:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def in_turn(
    eager: bool, run: Callable[..., T], first: Any, second: Any, skip: Callable[[T], Array]
) -> tuple[T, T]:
    """`run` of two tuples of arguments, compiled once. If `skip` of the first, the second is 0."""
    if eager:
        result = run(*first)
        return result, jax.tree.map(jnp.zeros_like, result) if skip(result) else run(*second)
    run = jax.jit(run)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, *first))

    def step(state: tuple[Array, T, T]) -> tuple[Array, T, T]:
        turn, a, b = state
        result = run(*select(turn == 0, first, second))
        return turn + 1, select(turn == 0, result, a), select(turn == 0, b, result)

    def going(state: tuple[Array, T, T]) -> Array:
        return (state[0] == 0) | ((state[0] == 1) & ~skip(state[1]))

    return lax.while_loop(going, step, (jnp.int32(0), blank, blank))[1:]
