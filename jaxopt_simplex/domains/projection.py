"""Exact Euclidean projections onto simplices, without a sort on a CPU.

Everything here works along the last axis on shares: weights less their floors, which lie between
0 and `caps` and sum to `mass`. The projection is clip(v - τ, 0, caps) for one threshold τ.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..core import loops
from ..core.arrays import accelerated, align, divide, eps, power_of_two, where
from ..core.reductions import maxima, sums


def total(values: Array) -> Array:
    """Sums over the last axis, which is kept."""
    return sums(values)[0][..., None]


def total_and_tally(values: Array, mask: Array) -> tuple[Array, Array]:
    """The `total` of the `values` in `mask`, and its `tally`, in one pass."""
    whole, number = sums(where(mask, values, 0), mask.astype(values.dtype))
    return whole[..., None], number[..., None]


def greatest(values: Array) -> Array:
    """Maxima over the last axis, which is kept."""
    return maxima(values)[0][..., None]


def tally(mask: Array, like: Array) -> Array:
    """Counts over the last axis, in the dtype of `like`."""
    return total(mask.astype(like.dtype))


def project_shares(v: Array, mass: Array) -> Array:
    """Project onto shares with no caps. An entry of -inf stays at 0.

    Michelot's iteration: Newton's method on τ from below, which ends when the support stands.
    """
    v = v - greatest(v)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, before, _ = carry
        above, support = total_and_tally(v - threshold, v >= threshold)
        rise = (above - mass) / support
        return jnp.minimum(threshold + jnp.maximum(rise, 0), 0), support, jnp.any(support < before)

    start = jnp.zeros_like(v[..., :1]) - mass
    carry = (start, jnp.full_like(start, jnp.inf), jnp.array(True))
    if accelerated():
        # A loop of unknown length would make a GPU wait for the host. τ is the greatest of these.
        ranks = align(jnp.arange(1, v.shape[-1] + 1, dtype=v.dtype), v)
        threshold = greatest((jnp.cumsum(-jnp.sort(-v, axis=-1), axis=-1) - mass) / ranks)
    else:
        threshold = loops.while_loop(lambda carry: carry[2], refine, carry)[0]
    shares = jnp.maximum(v - threshold, 0)
    # Dividing first makes a vertex exact.
    return divide(shares, total(shares)) * mass


def trim_shares(v: Array, mass: Array, support: Array) -> Array:
    """max(v - τ, 0) after three steps of Michelot's iteration from a guess of the `support`.

    The exact iteration waits for its slowest lane, which took seven steps on clique problems.
    """
    for _ in range(3):
        held, number = total_and_tally(v, support)
        threshold = (held - mass) / number
        support = v > threshold
    return where(support, v - threshold, 0)


def project_by_pairs(v: Array, mass: Array) -> Array:
    """`project_shares` for finite `v`, in two passes over all pairs: on a GPU, two launches.

    Each entry, taken as the least of the support, implies a threshold, and τ is the greatest. Only
    differences of entries are summed, so the shares keep their digits however far out `v` is.
    """
    gaps = v[..., None, :] - v[..., :, None]
    above, support = sums(jnp.maximum(gaps, 0), (gaps >= 0).astype(v.dtype))
    # A division for each pair is fused, where one for each entry would be a launch of its own.
    above, support = above[..., None, :], support[..., None, :]
    shares = (mass[..., None] - above + (v[..., :, None] - v[..., None, :]) * support) / support
    return jnp.maximum(jnp.min(shares, axis=-1), 0)


def drawn_in(v: Array) -> Array:
    """`v`, shrunk if it is so far out that taking off the threshold would round its shares away."""
    size = jnp.max(jnp.abs(v), -1, keepdims=True, where=jnp.isfinite(v), initial=1)
    # An exact product is the same in every kernel, whether or not it is fused with a subtraction.
    return v * power_of_two(jnp.minimum(1, float(jnp.finfo(v.dtype).eps) ** -0.5 / size))


def project_capped(v: Array, mass: Array, caps: Array) -> Array:
    """Project onto shares with caps. An entry of -inf stays at 0, and one of inf at its cap.

    Newton's method on τ inside a shrinking bracket, with bisection where it would leave it.
    """
    finite = jnp.isfinite(v)
    low = jnp.min(v - caps, axis=-1, keepdims=True, where=finite, initial=0)
    high = jnp.max(v, axis=-1, keepdims=True, where=finite, initial=0)
    Carry = tuple[Array, Array, Array, Array, Array]

    def refine(carry: Carry) -> Carry:
        threshold, low, high, _, steps = carry
        shares = jnp.clip(v - threshold, 0, caps)
        surplus, inside = _surplus(shares, mass, caps)
        low = where(surplus > 0, threshold, low)
        high = where(surplus < 0, threshold, high)
        newton = threshold + divide(surplus, inside)
        guess = where((newton > low) & (newton < high), newton, (low + high) / 2)
        noise = 4 * eps(v) * (mass + inside * jnp.abs(threshold))
        going = (jnp.abs(surplus) > noise) & (guess > low) & (guess < high)
        return where(going, guess, threshold), low, high, jnp.any(going), steps + 1

    carry = (jnp.zeros_like(low), low, high, jnp.array(True), jnp.int32(0))
    threshold = loops.while_loop(lambda carry: carry[3] & (carry[4] < 128), refine, carry)[0]
    shares = jnp.clip(v - threshold, 0, caps)
    # What rounding left goes to the shares between their limits, so the others stay exact.
    rest = divide(*_surplus(shares, mass, caps))
    shares = where((shares > 0) & (shares < caps), jnp.minimum(shares - rest, caps), shares)
    dust = 4 * eps(v) * mass
    return where(shares < dust, 0, where(shares > caps - dust, caps, shares))


def _surplus(shares: Array, mass: Array, caps: Array) -> tuple[Array, Array]:
    """How far `shares` overshoot the mass, and how many of them lie between their limits."""
    whole, inside = sums(shares, ((shares > 0) & (shares < caps)).astype(shares.dtype))
    return whole[..., None] - mass, inside[..., None]


def choose_support(v: Array, k: int, kept: Array, mass: Array, caps: Array | None) -> Array:
    """The mask of the k shares to keep: those in `kept`, then the largest of `v`.

    Without caps, projecting onto these is exact (Kyrillidis, Becker, Cevher and Koch, "Sparse
    projections onto the simplex"). Where their caps cannot hold the mass, the choice is tilted
    toward large caps until they can.
    """

    def largest(score: Array) -> Array:
        chosen = lax.top_k(where(kept, jnp.inf, score), k)[1]
        return jnp.put_along_axis(jnp.zeros(v.shape, bool), chosen, True, axis=-1, inplace=False)

    if caps is None:
        return largest(v)
    span = jnp.max(v, axis=-1, keepdims=True) - jnp.min(v, axis=-1, keepdims=True)

    def short(support: Array) -> Array:
        return total(where(support, caps, 0)) < mass * (1 - 8 * eps(v))

    def tilt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        support, share = carry
        score = share * divide(v, span) + (1 - share) * divide(caps, mass)
        smaller = where(share > 1e-3, share / 2, where(share > 0, 0, -1).astype(v.dtype))
        return where(short(support), largest(score), support), smaller

    carry = (largest(where(caps > 0, v, -jnp.inf)), jnp.full((), 0.75, v.dtype))
    return loops.while_loop(lambda c: jnp.any(short(c[0])) & (c[1] >= 0), tilt, carry)[0]
