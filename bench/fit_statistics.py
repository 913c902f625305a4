"""Whether a fit's error bars, intervals and bands are right, for JAX models and black boxes."""

import time
import warnings
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxopt_simplex as js
from bench.problems import nist
from bench.section import Options, Section, duration, figures3, goals, table

METHOD = """\
Float64. The black boxes give values alone, and are fitted by the default. The sine has 50 \
random times up to 60 and noise of 0.1, in [0, 10] × [1, 20] × [0, 2π]. The decay, a·exp(−kt) + \
c at 40 times with noise of 0.03, is rounded in several ways; each key has data of its own, and \
the table gives the worst over the keys against `curve_fit` on the exact model. The Lorentzian \
has a width of 40 at 7.1234e9, a good `x0`, and bounds of 0 and inf. NIST's sets have no start, \
in the boxes of their own section. The 95% intervals are compared with lmfit's `conf_interval` \
by each end's distance from the fit; times are CPU times, warm ones a median. Coverage is over \
simulated decays in one `js.batch`, with the default search; the band's is the mean over the \
points."""

T = np.linspace(0, 5, 40)
TRUTH, BOX = np.array([4, 0.7, 0.5]), js.Box([0, 0, -5.0], [10, 10, 5.0])


def _decay(p, t=T, xp=np):
    return p[0] * xp.exp(-p[1] * t) + p[2]


ROUNDINGS = {
    "none": _decay,
    "computed in float32": lambda p: _decay(p.astype("f4"), T.astype("f4")),
    "8 decimals": lambda p: _decay(p).round(8),
    "6 decimals": lambda p: _decay(p).round(6),
    "4 decimals": lambda p: _decay(p).round(4),
    "3 decimals": lambda p: _decay(p).round(3),
    "parameters to 4 decimals": lambda p: _decay(p.round(4)),
}
#: A NIST model is given a multiple of so many points.
PADDING = 128
#: Those that have a goal.
STATED = ("computed in float32", "8 decimals", "6 decimals")
#: For the intervals: the model, the truth, the noise, and the domain.
CURVES = {
    "decay": (_decay, TRUTH, 0.3, BOX),
    "Hill": (
        lambda p, t, xp: p[0] / (1 + (p[1] / (t + 0.1)) ** p[2]),
        [3, 1.5, 2],
        0.2,
        js.Box(np.full(3, 0.01), 20),
    ),
    "peak": (
        lambda p, t, xp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
        [2, 2.4, 0.8, 1],
        0.3,
        js.Box([0, 0, 0.1, -5], [10, 5, 3, 5]),
    ),
}


def _noise(seed: int, size) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=size)


def _off(ours, theirs) -> float:
    """The worst relative difference; inf if there is no number."""
    return float(np.nan_to_num(np.abs(np.asarray(ours) / theirs - 1), nan=np.inf).max())


def _sine(keys: int) -> tuple[str, str, str, bool]:
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 60, 50))
    y = 2 * np.sin(2 * np.pi * t / 3.7 + 3) + rng.normal(0, 0.1, 50)
    box = js.black_box(lambda p: p[0] * np.sin(2 * np.pi * t / p[1] + p[2]) - y)
    domain = js.Box([0, 1, 0.0], [10, 20, 2 * np.pi])
    fits = [js.least_squares(box, domain, key=key) for key in range(keys)]
    right = sum(abs(float(fit.x[1]) - 3.7) < 0.01 for fit in fits)
    measured = f"{right} of {keys} keys; median {np.median([fit.nfev for fit in fits]):,.0f} calls"
    return "The sine's period", measured, "19 of 20", right >= 0.95 * keys


def _rounded(name: str, keys: int) -> tuple[list, float]:
    runs = []
    for key in range(keys):
        y = _decay(TRUTH) + 0.03 * _noise(100 + key, 40)
        best, covariance = optimize.curve_fit(lambda t, *p: _decay(p), T, y, TRUTH)
        errors = np.sqrt(np.diag(covariance))
        fit = js.least_squares(js.black_box(lambda p, y=y: ROUNDINGS[name](p) - y), BOX, key=key)
        gap = np.max(np.abs(fit.x - best) / errors)
        runs.append([bool(fit.success), gap, _off(fit.stderr, errors), int(fit.nfev)])
    successes, gaps, errors, calls = np.array(runs).T
    cells = f"{successes.sum():.0f}/{keys}", f"{gaps.max():.1e}", f"{errors.max():.1e}"
    return [name, *cells, f"{np.median(calls):,.0f}"], errors.max()


def _lorentzian() -> tuple[str, str, str, bool]:
    def line(t, height, centre, width):
        return height / (1 + (2 * (t - centre) / width) ** 2)

    far, offsets = 7.1234e9, np.arange(-150, 151, 5.0)
    y = line(offsets, 1, 0, 40) + 0.02 * _noise(100, 61)
    covariance = optimize.curve_fit(line, offsets, y, [1, 1, 40])[1]
    box = js.black_box(lambda p: line(far + offsets, *p) - y)
    fit = js.least_squares(box, js.Box(np.zeros(3), np.inf), x0=[0.9, far + 4, 44])
    error = _off(fit.stderr, np.sqrt(np.diag(covariance)))
    return "The Lorentzian's errors", f"off by {error:.0e}", "5%", fit.success and error <= 0.05


def _known_errors() -> tuple[str, str, str, bool]:
    sigma = 0.4 + 0.1 * T
    y = _decay(TRUTH) + 0.03 * _noise(100, 40)
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    covariance = optimize.curve_fit(lambda t, *p: _decay(p), T, y, TRUTH, sigma, True, **tight)[1]
    fit = js.least_squares(lambda p: _decay(p, T, jnp) - y, BOX, sigma=sigma)
    error = _off(fit.stderr, np.sqrt(np.diag(covariance)))
    return "`sigma` against `absolute_sigma=True`", f"off by {error:.0e}", "equal", error <= 1e-5


def _regression(problem, options: Options) -> tuple[list, bool]:
    x, y = problem.instance(0)[0]
    model = jax.jit(jax.vmap(lambda b: nist.MODELS[problem.name](b, x) - y))

    def stack(points):
        """Padded to a few lengths, so that the model seldom compiles."""
        rows = len(points) + -len(points) % PADDING
        return np.asarray(model(np.resize(points, (rows, points.shape[1]))))[: len(points)]

    box = js.black_box(stack, vectorized=True)
    certified = np.sort(nist.deviations(options.data, problem.name))
    fits = [js.least_squares(box, problem.domain.build(), key=key) for key in range(_keys(options))]
    solved = [fit for fit in fits if fit.success and _off(fit.fun, problem.optimum) <= 1e-6]
    # Exchangeable terms of a model may come in any order.
    error = max((_off(np.sort(fit.stderr), certified) for fit in solved), default=np.inf)
    calls, rivals = np.median([fit.nfev for fit in fits]), sum(bool(fit.rival) for fit in fits)
    row = [problem.name, f"{len(solved)}/{len(fits)}", f"{error:.0e}", f"{calls:,.0f}", rivals]
    return row, len(solved) == len(fits) and error <= 0.01


def _keys(options: Options) -> int:
    return max(options.instances // 3, 1)


def _cpu(call) -> tuple[float, object]:
    began = time.process_time()
    result = jax.block_until_ready(call())
    return time.process_time() - began, result


def _intervals(name: str) -> tuple[list, float, float]:
    import lmfit

    model, truth, noise, domain = CURVES[name]
    y = model(truth, T, np) + noise * _noise(100, 40)
    fit = js.least_squares(lambda p: model(p, T, jnp) - y, domain)
    parameters = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(truth)})
    minimiser = lmfit.Minimizer(
        lambda p: model([a.value for a in p.values()], T, np) - y, parameters
    )
    found = minimiser.minimize()
    calls = fit.intervals, lambda: lmfit.conf_interval(minimiser, found, sigmas=[0.95])
    (first, ours), (_, theirs) = map(_cpu, calls)
    own, other = np.median([[_cpu(call)[0] for call in calls] for _ in range(5)], axis=0)
    ends = np.array([[row[side][1] for row in theirs.values()] for side in (0, 2)])
    error = _off(np.array(ours) - np.asarray(fit.x), ends - np.asarray(fit.x))
    times = duration(own), duration(other), f"{figures3(other / own)}×", duration(first)
    return [name, f"{error:.0e}", *times], error, other / own


def _coverage(count: int) -> list[tuple[str, str, str, bool]]:
    def covered(y):
        fit = js.least_squares(lambda p: _decay(p, T, jnp) - y, BOX)
        (low, high), band = fit.intervals(), fit.band(lambda p: _decay(p, T, jnp))
        inside = (band.low <= _decay(TRUTH)) & (_decay(TRUTH) <= band.high)
        return (low <= TRUTH) & (high >= TRUTH), inside

    each, points = map(
        np.asarray, js.batch(covered)(_decay(TRUTH) + 0.2 * _noise(100, (count, 40)))
    )
    shares = {"intervals": each.mean(0), "band": np.array([points.mean()])}
    return [
        (
            f"Coverage of the {name}, {count:,} data sets",
            ", ".join(f"{share:.1%}" for share in own),
            "93 to 97%",
            bool(np.all((own >= 0.93) & (own <= 0.97))),
        )
        for name, own in shares.items()
    ]


def run(options: Options) -> Section:
    """Fit the black boxes, and compare the intervals."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return _run(options)


def _run(options: Options) -> Section:
    rounded = {name: _rounded(name, options.instances) for name in ROUNDINGS}
    worst = max(rounded[name][1] for name in STATED)
    met = [
        _sine(2 * options.instances),
        ("Errors in float32, and to 8 and 6 decimals", f"off by {worst:.0e}", "5%", worst <= 0.05),
        _lorentzian(),
        _known_errors(),
    ]
    header = ["The decay's rounding", "Successes", "x, in errors", "`stderr`, relative", "Calls"]
    blocks = [table(header, [row for row, _ in rounded.values()])]
    if problems := nist.nist_suite(options.data)[: 1 if options.quick else None]:
        rows, right = zip(*(_regression(problem, options) for problem in problems), strict=True)
        measured = f"{sum(right)} of {len(right)} on every key"
        met.append(("NIST as black boxes: sums to 1e-6, errors to 1%", measured, "all", all(right)))
        blocks.append(table(["Black box", "Solved", "`stderr`", "Calls", "With a `rival`"], rows))
    if find_spec("lmfit"):
        names = list(CURVES)[: 1 if options.quick else None]
        rows, errors, ratios = zip(*map(_intervals, names), strict=True)
        met += [
            ("Intervals against lmfit's", f"off by {max(errors):.0e}", "1%", max(errors) <= 0.01),
            ("Their least speed-up, warm", f"{figures3(min(ratios))}×", "> 1×", min(ratios) > 1),
        ]
        blocks.append(table(["Model", "Ends", "Ours", "lmfit", "Speed-up", "Our first call"], rows))
    met += [] if options.quick else _coverage(1000)
    return Section("Error bars and intervals", METHOD, [goals(met), *blocks])
