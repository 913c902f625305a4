"""Sampling and projection, against independent constructions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from quick import jit
from scipy import optimize, stats

import jaxopt_simplex as js
from jaxopt_simplex.core import random
from jaxopt_simplex.domains.product import ProductSpace

SEED = random.from_words(np.array([0, 7], np.uint32))


def on(domain, operation, *arrays):
    """Apply an operation of the domain's space to the user's points, and return such points."""

    def apply(domain, *arrays):
        space = ProductSpace(domain, jnp.result_type(float))
        return space.decode(operation(space, *map(space.encode, arrays)))

    return jax.tree.map(np.asarray, jit(apply)(domain, *arrays))


def sample(domain, count):
    return on(domain, lambda space: space.sample(SEED, count))


def project(domain, points):
    return on(domain, lambda space, points: space.project(points), points)


def papers_sample(rng, m, count):
    """Sorted gaps, stretched to a regular simplex and returned to barycentric coordinates."""
    n = m - 1
    gaps = np.diff(np.sort(rng.random((count, n)), axis=1), axis=1, prepend=0)
    p, q = (np.sqrt(m) + n - 1) / (n * np.sqrt(2)), (np.sqrt(m) - 1) / (n * np.sqrt(2))
    vertices = np.vstack([np.full((n, n), q) + (p - q) * np.eye(n), np.zeros(n)])
    stretched = gaps @ vertices[:n]
    system = np.vstack([vertices.T, np.ones(m)])
    return np.linalg.solve(system, np.vstack([stretched.T, np.ones(count)])).T


def project_by_root(v, lower, upper, total):
    shift = optimize.brentq(
        lambda t: np.clip(v - t, lower, upper).sum() - total, -1e3, 1e3, xtol=1e-15
    )
    return np.clip(v - shift, lower, upper)


@pytest.mark.parametrize("m", [2, 3, 100])
def test_flat_samples_match_the_paper_and_beta_marginals(m):
    ours = sample(js.Simplex(m), 20_000)
    theirs = papers_sample(np.random.default_rng(m), m, 20_000)
    np.testing.assert_allclose(ours.sum(axis=1), 1, atol=1e-14)
    for column in (0, m // 2, m - 1):
        assert stats.kstest(ours[:, column], stats.beta(1, m - 1).cdf).pvalue > 1e-3
    for statistic in (lambda w: w.max(1), lambda w: w[:, 0] * w[:, 1], lambda w: (w**2).sum(1)):
        assert stats.ks_2samp(statistic(ours), statistic(theirs)).pvalue > 1e-3


def test_random_numbers_have_their_distributions_and_are_uncorrelated():
    draws = {
        "uniform": random.uniform(SEED, (50_000,), float),
        "norm": random.normal(random.fold(SEED, 0), (50_000,), float),
        "expon": random.exponential(random.fold(SEED, 1), (50_000,), float),
    }
    for name, values in draws.items():
        assert stats.kstest(np.asarray(values), name).pvalue > 1e-3
    sloped = np.asarray(random.trapezoid(random.fold(SEED, 2), (50_000,), float))
    assert stats.kstest(sloped, stats.trapezoid(0.25, 0.75, -1, 2).cdf).pvalue > 1e-3
    streams = jax.vmap(lambda i: random.uniform(random.fold(SEED, i), (5000,), float))(
        jnp.arange(40)
    )
    streams = np.vstack([streams[:, 1:], streams[:, :-1]])
    assert np.abs(np.corrcoef(streams) - np.eye(80)).max() < 5 / np.sqrt(5000)


@pytest.mark.parametrize("cap", [0.0101, 0.013, 0.02, 0.05])
def test_samples_under_tight_caps_spread_like_a_random_walk(cap):
    """The reference is a Gibbs sampler, which moves mass between pairs."""
    m, rng = 100, np.random.default_rng(0)
    walkers = np.full((200, m), 1 / m)
    for _ in range(200):
        a, b = rng.permutation(m).reshape(2, -1)
        both = walkers[:, a] + walkers[:, b]
        walkers[:, a] = rng.uniform(np.maximum(both - cap, 0), np.minimum(both, cap))
        walkers[:, b] = both - walkers[:, a]
    ours = sample(js.Simplex(m, upper=cap), 200)
    assert ours.min() >= 0 and ours.max() <= cap
    np.testing.assert_allclose(ours.sum(axis=1), 1, atol=1e-13)
    assert stats.ks_2samp(ours.ravel(), walkers.ravel()).statistic < 0.06


def test_projection_matches_optax():
    points = np.random.default_rng(0).normal(size=(40, 30)) * np.logspace(-3, 3, 40)[:, None]
    with jax.numpy_dtype_promotion("standard"):
        expected = jax.vmap(optax.projections.projection_simplex)(points)
    np.testing.assert_allclose(project(js.Simplex(30), points), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_projection_with_limits_matches_a_root_finder(seed):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(-0.2, 0.2, 12)
    upper = lower + rng.uniform(0, 1, 12) * (rng.random(12) > 0.2)
    total = lower.sum() + rng.uniform(0.05, 0.95) * (upper - lower).sum()
    points = rng.normal(size=(60, 12)) * np.logspace(-2, 2, 60)[:, None]
    ours = project(js.Simplex(12, lower=lower, upper=upper, total=total), points)
    expected = [project_by_root(v, lower, upper, total) for v in points]
    np.testing.assert_allclose(ours, expected, atol=1e-11)


def test_sparse_projection_matches_enumeration():
    points = np.random.default_rng(0).normal(size=(10, 7)) / 2
    for v, ours in zip(points, project(js.Simplex(7, max_nonzero=3), points), strict=True):
        faces = [np.isin(range(7), face) * 2.0 for face in itertools.combinations(range(7), 3)]
        best = min(np.sum((project_by_root(v, 0, face, 1) - v) ** 2) for face in faces)
        assert np.sum((ours - v) ** 2) == pytest.approx(best, abs=1e-12)


@pytest.mark.parametrize("x64", [True, False])
def test_every_operation_stays_in_a_product_of_awkward_domains(x64):
    caps = np.array([0.1, 0.1, 0.15, 0.6, 0.5, 0.1])
    floors = np.array([0.05, 0, 0, 0, 0, 0])
    low, high = np.array([1e-9, -1e6, 2, -np.inf]), np.array([1e-6, 1e6, 2, 3])

    def everything(space, wild):
        seen = space.project(wild)
        margin = jnp.asarray(0.5, wild.dtype)
        free = space.free(seen, wild)
        return jnp.concatenate(
            [
                *(space.center[None], space.sample(SEED, 50), space.scatter(SEED, 50), seen),
                *(space.reflect(wild), space.inset(seen, margin)),
                space.step(seen, space.tangent(jnp.clip(-wild, -2, 2), free), free),
            ]
        )

    with jax.enable_x64(x64):
        domain = {
            "box": js.Box(low, high),
            "plain": js.Simplex(6, total=100),
            "sparse": js.Simplex(6, lower=floors, upper=caps, max_nonzero=3),
        }
        rng = np.random.default_rng(1)
        wild = {k: rng.normal(size=(40, *d.shape)) for k, d in domain.items()}
        wild = {k: v * np.logspace(-3, 12, 40)[:, None] for k, v in wild.items()}
        for points in wild.values():
            points[:3, 1] = np.nan, np.inf, -np.inf
        x = on(domain, everything, wild)
    kind, rtol = x["box"].dtype, 1e-13 if x64 else 1e-5
    assert np.all(
        np.isfinite(x["box"]) & (x["box"] >= low.astype(kind)) & (x["box"] <= high.astype(kind))
    )
    assert x["plain"].min() >= 0
    np.testing.assert_allclose(x["plain"].sum(axis=1), 100, rtol=rtol)
    assert np.all((x["sparse"] >= floors.astype(kind)) & (x["sparse"] <= caps.astype(kind)))
    assert np.count_nonzero(x["sparse"], axis=1).max() <= 3
    np.testing.assert_allclose(x["sparse"].sum(axis=1), 1, rtol=rtol)


def test_starts_come_just_inside_every_vertex():
    x = on(js.Simplex(8), lambda space: space.scatter(SEED, 32))
    inside = x[(x.min(axis=1) > 0) & (x.max(axis=1) > 0.9)]
    assert set(inside.argmax(axis=1).tolist()) == set(range(8))
