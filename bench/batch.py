"""Thousands of small solves at once, beside Optimistix and a SciPy loop."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxopt_simplex as js
from bench.fresh import in_fresh_process
from bench.section import Options, Section, duration, figures3, goals, megabytes, table
from bench.small_solves import ACCURACY, batched, shifts, solve, solved_share, valley
from bench.timing import in_turn

SUBSAMPLE = 100
FIRST_EDGE = 0.2
TURNS = 41
METHOD = f"""\
Nelder–Mead from the origin on two-variable Rosenbrock valleys, each with its own shift. Solved \
means f ≤ {ACCURACY}. Ours stops there by `f_target`. Each peer gets the loosest tolerance, in \
powers of ten, at which it solves 99% of the first {SUBSAMPLE} problems, or else its most \
successful one. SciPy calls a plain Python function, and is timed on those {SUBSAMPLE} alone. The \
ratios are for keeping x alone. `js.batch` has all the cores, but only one inside `jit`; \
Optimistix has those that XLA gives it, and SciPy one. Rivals take turns, and each time is the \
median of {TURNS}. The memory and device figures come from fresh processes."""


@jax.jit
def _optimistix(tolerance, optima):
    import optimistix

    solver = optimistix.NelderMead(rtol=tolerance, atol=tolerance, adelta=FIRST_EDGE)

    def one(shift):
        return optimistix.minimise(valley, solver, jnp.zeros(2), shift, max_steps=1000, throw=False)

    return jax.vmap(one)(optima).value


def _scipy(tolerance, optima):
    def plain_valley(x, a, b):
        u, v = x.tolist()
        return 100 * (v - b + 1 - (u - a + 1) ** 2) ** 2 + (u - a) ** 2

    first = FIRST_EDGE * np.eye(3, 2)
    settings = {"method": "Nelder-Mead", "tol": tolerance, "options": {"initial_simplex": first}}
    results = [
        optimize.minimize(plain_valley, first[2], (*s,), **settings) for s in optima.tolist()
    ]
    return np.array([result.x for result in results])


def _tuned(peer, optima):
    """Return ``peer`` with the loosest tolerance that is accurate enough on ``optima``."""
    shares = {}
    for tolerance in (10.0**-power for power in range(3, 11)):
        shares[tolerance] = solved_share(peer(tolerance, optima), optima)
        if shares[tolerance] >= 0.99:
            break
    return partial(peer, max(shares, key=shares.get))


def run(options: Options) -> Section:
    """Time the batch against its peers, at a large size, and on two devices."""
    count, many, turns = (1000, 10**4, 3) if options.quick else (10**4, 10**6, TURNS)
    optima = shifts(count)
    few = optima[:SUBSAMPLE]
    whole = js.batch(jax.jit(solve))
    entrants = [
        ("`js.batch`", batched(), optima, None),
        ("`js.batch`, keeping the whole `Result`", lambda rows: whole(rows).x, optima, None),
        ("Optimistix under `vmap`", _tuned(_optimistix, few), optima, 10),
        ("a SciPy loop", _tuned(_scipy, few), few, 300),
    ]
    entrants += [
        ("`js.batch`, with no `f_target`, inside `jit`", jax.jit(batched(None)), optima, None),
        ("`js.batch`, with no `f_target`", batched(None), optima, None),
        ("Optimistix under `vmap`, at 1e-8", partial(_optimistix, 1e-8), optima, None),
    ]
    runs = in_turn([partial(solver, problems) for _, solver, problems, _ in entrants], turns)
    rows, met, each = [], [], []
    for (name, _, problems, goal), (seconds, points) in zip(entrants, runs, strict=True):
        each.append(seconds / len(problems))
        share = solved_share(points, problems)
        rows.append([name, f"{len(problems):,}", duration(each[-1]), f"{share:.2%}"])
        if goal:
            ratio = each[-1] / each[0]
            met.append(
                (f"Speed-up over {name}", f"{figures3(ratio)}×", f"≥ {goal}×", ratio >= goal)
            )
    ratio = each[-1] / each[-2]
    label = "Speed-up with no `f_target`, over Optimistix at 1e-8"
    measured = f"{figures3(ratio)}× ({figures3(each[-1] / each[-3])}× inside `jit`, on one core)"
    met.append((label, measured, "≥ 12×", ratio >= 12))

    seconds, peak, share = in_fresh_process("bench.small_solves:time_and_memory", many)
    rows.append(["`js.batch`", f"{many:,}", duration(seconds / many), f"{share:.2%}"])
    met.append((f"Peak host memory of {many:,} solves", megabytes(peak), "< 2,000 MB", peak < 2e9))

    cpus = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    one, two = in_fresh_process("bench.small_solves:times_on_devices", 3 * count, turns, **cpus)
    measured = f"{figures3(one / two)}× ({duration(one)}, {duration(two)})"
    label = f"Two CPU devices against one, {3 * count:,} solves"
    met.append((label, measured, "≥ 1.6×", one / two >= 1.6))
    times = table(["Solver", "Solves", "Time for each", "Solved"], rows)
    return Section("Batches", METHOD, [goals(met), times])
