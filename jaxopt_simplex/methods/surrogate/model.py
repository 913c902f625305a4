"""A Gaussian process on a domain: its inputs, its outputs, and the fit of its hyperparameters.

Two warps are learned with the kernel. A weight of a mixture enters as log(1 + w / knee), since the
first hundredth of an ingredient often matters as much as the next half. So does a count, such as
of layers or features. A value enters as log(1 + y / bend), so that a few very bad points do not
flatten all the rest (Snelson, Rasmussen and Ghahramani, "Warped Gaussian processes"). Either
becomes linear if the data prefer that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ...core.arrays import divide, tiny, where
from ...core.space import Space
from ...domains.declare import Box
from ...domains.product import ProductSpace
from ..local.spectral import Spectral
from . import gaussian_process as gp
from .inner import descend

#: Values are cut off this many times further above the least than their median is.
_CEILING = 1e6
#: How far the local model takes each coordinate's scale from its own range, and not from all.
_OWN_SCALE = 0.7
#: An integer is a count if its least value is at most this share of its range.
_NEAR_ZERO = 0.25
#: The logarithm of a length that joins hardly any two points.
_SHORT = -1.5
#: The degrees of freedom of the priors. Under heavy tails the lengths stay together on a round
#: function, and one of them can still go far for a variable that does nothing.
_FREEDOM = 4


class Hyper(NamedTuple):
    """The logarithms of the hyperparameters."""

    length: Array
    lengths: Array  # of each coordinate, as a multiple of `length`
    trend: Array
    noise: Array
    knee: Array  # in spreads
    bend: Array  # in units of the median value's height above the least

    @property
    def kernel(self) -> gp.Kernel:
        return gp.Kernel(jnp.exp(self.trend), jnp.exp(self.noise))

    @property
    def collapsed(self) -> Array:
        """Whether the Matérn part stands in for noise and hides the trend, as it may on ripples."""
        return (self.length < _SHORT) & (self.trend.max(axis=-1) < 0)


def _prior(space: Space, noisy: bool) -> tuple[Hyper, Hyper, Hyper, Hyper]:
    """The centre and the scale of each hyperparameter's Student prior, and its two limits."""
    steepest, quietest = (14, -18) if space.unit.dtype == jnp.float64 else (5, -11)
    rows = {
        "length": (0.4, 1, -3, 3),
        "lengths": (0, 0.35, -4, 4),
        "trend": (-2, 4, -10, steepest),
        "noise": (-2, 3, quietest, 5) if noisy else (-10, 4, quietest, 0),
        "knee": (-1, 1.5, -6, 4),
        "bend": (3, 2, 0, 12) if noisy else (1, 3, -3, 12),
    }
    shapes = (), (space.size,), (3,), (), (), ()
    pairs = list(zip(rows.values(), shapes, strict=True))
    usual, scale, lower, upper = (
        Hyper(*(jnp.full(shape, row[i], space.unit.dtype) for row, shape in pairs))
        for i in range(4)
    )
    return usual, scale, lower, upper


def first_guess(space: Space, noisy: bool) -> Hyper:
    return _prior(space, noisy)[0]


class Sample(NamedTuple):
    """The rows that one model sees: those with values, then those that await them, then none."""

    points: Array
    told: Array
    used: Array
    center: Array  # the best point
    local: Array  # they are its neighbours only
    wide: Array  # it is not yet closing in on a minimum


class Model(NamedTuple):
    """A posterior, and the map from points to its inputs."""

    space: Space
    hyper: Hyper
    sample: Sample
    extent: Array
    posterior: gp.Posterior

    @property
    def center(self) -> Array:
        return self.sample.center

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self.posterior.predict(self.inputs(points))

    def inputs(self, points: Array) -> Array:
        return _inputs(self.space, self.hyper, self.sample, self.extent, points)


def offsets(
    space: Space, knee: Array | float, center: Array, points: Array, wide: Array | bool = False
) -> Array:
    """How far each coordinate is from the centre's, in spreads. Other options are 1 away.

    Counts are warped only in a `wide` view, since near a minimum that would spoil a quadratic.
    """
    moved = divide(points - center[None], space.spread[None])
    if "simplex" in space.kinds or "integer" in space.kinds:
        knee, amounts = (
            jnp.exp(jnp.asarray(knee, points.dtype)),
            ~space.boxed | (_counts(space) & wide),
        )
        held = where(amounts, divide(center - space.lower, space.spread), 0)
        change = where(amounts[None], moved, 0)
        # An earlier run may lie below today's floor, where the warp is mirrored.
        above = where(change < -held[None], -held[None], change)
        warped = jnp.log1p(above / (knee + held)[None]) - jnp.log1p((above - change) / knee)
        moved = where(amounts[None], warped / jnp.log1p(1 / knee), moved)
    if space.options.any():
        moved = where(jnp.asarray(space.options > 0)[None], (moved != 0).astype(moved.dtype), moved)
    return moved


def _counts(space: Space) -> Array | bool:
    """The integers that start near 0, unless they are on a log scale already."""
    if "integer" not in space.kinds:
        return False
    counts = (space.lower >= 0) & (space.lower <= _NEAR_ZERO * space.spread)
    counts &= space.cell(space.lower) == space.cell(space.upper)
    return counts & jnp.asarray(space.discrete & (space.options == 0))


def _extent(space: Space, hyper: Hyper, sample: Sample) -> Array:
    """For each coordinate, the unit in which the sample lies about 1 from its centre."""
    squares = offsets(space, hyper.knee, sample.center, sample.points, sample.wide) ** 2
    count = jnp.maximum(jnp.sum(sample.told, dtype=squares.dtype), 1)
    squares = where(sample.told[:, None], squares, 0).sum(axis=0) / count
    own = _OWN_SCALE * sample.local.astype(squares.dtype)
    return jnp.sqrt(space.size * (own * squares + (1 - own) * squares.mean()) + tiny(own) ** 0.5)


def _inputs(space: Space, hyper: Hyper, sample: Sample, extent: Array, points: Array) -> Array:
    scales = jnp.exp(-hyper.length - hyper.lengths) / extent
    inputs = offsets(space, hyper.knee, sample.center, points, sample.wide) * scales[None]
    if not space.options.any():
        return inputs
    # Each option that the centre lacks gets an axis. Leaning together, all pairs are equally far.
    owner = np.repeat(np.arange(space.size), space.options)
    option = np.concatenate([np.arange(count) for count in space.options])
    chosen = space.rank(points)[:, owner] == jnp.asarray(option, points.dtype)[None]
    inputs = inputs * jnp.asarray(np.where(space.options > 0, 0.5**0.5, 1), inputs.dtype)[None]
    return jnp.concatenate([inputs, where(chosen, inputs[:, owner], 0)], axis=1)


def heights(values: Array, sound: Array) -> Array:
    """Values above their least, in units of their median's height. A failure is the worst."""
    above = values - jnp.min(values, where=sound, initial=jnp.inf)
    varied = sound & (above > 0)
    median = jnp.sort(where(varied, above, jnp.inf))[jnp.sum(varied, dtype=jnp.int32) // 2]
    above = where(varied, jnp.minimum(above / median, _CEILING), 0)
    return where(sound, above, jnp.maximum(above.max(), 1))


def fit(
    space: Space,
    hyper: Hyper,
    sample: Sample,
    outputs: Array,
    steps: Array,
    *,
    noisy: bool,
    warp: bool,
) -> Model:
    """Move `hyper` some steps towards its most probable value, and condition on `outputs`."""
    usual, scale, lower, upper = (ravel_pytree(part)[0] for part in _prior(space, noisy))
    start, unravel = ravel_pytree(hyper)
    # In these units the problem is round enough for gradient steps.
    unit = jnp.sqrt(scale)
    box = ProductSpace(Box(0.0, (upper - lower) / unit), start.dtype)
    outputs = where(sample.told[:, None], outputs, 0)

    def observed(hyper: Hyper) -> tuple[Array, Array, Array]:
        extent, bend = _extent(space, hyper, sample), jnp.exp(hyper.bend)
        inputs = _inputs(space, hyper, sample, extent, sample.points)
        return extent, inputs, bend * jnp.log1p(outputs / bend) if warp else outputs

    def loss(point: Array) -> Array:
        flat = lower + box.decode(point) * unit
        hyper = unravel(flat)
        _, inputs, values = observed(hyper)
        total = gp.misfit(hyper.kernel, inputs, values, sample.told)
        if warp:  # its Jacobian
            total += jnp.sum(values) * jnp.exp(-hyper.bend)
        surprise = jnp.log1p(((flat - usual) / scale) ** 2 / _FREEDOM)
        return total + (_FREEDOM + 1) / 2 * jnp.sum(surprise)

    best = descend(Spectral(), box, loss, box.encode((start - lower) / unit)[None], steps)
    moved = where(best.value < jnp.inf, lower + box.decode(best.point) * unit, usual)
    hyper = unravel(where(steps > 0, moved, start))
    extent, inputs, values = observed(hyper)
    posterior = gp.condition(hyper.kernel, inputs, values, sample.told, sample.used)
    return Model(space, hyper, sample, extent, posterior)
