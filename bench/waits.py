"""What a user waits for who does not know the optimum: a run to its own end, warm and cold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

import jax
import numpy as np

from bench import peers
from bench.fresh import in_fresh_process
from bench.measure import Attempt, solves
from bench.problems import Problem, by_name
from bench.section import Options, duration, figures3

INSTANCES = 5
#: A peer's run is given up after this many of the problem's caps.
CAPS = 4
NOTE = f"""\
With no target, each solver makes one run on each of {INSTANCES} instances, to its own end; a cell \
gives the mean time and the successes. The peer shown is the quickest that succeeds as often as \
ours, each run within {CAPS} caps. Ours has no settings but the key, and runs under `jit` as \
the JAX peers do. Cold is the first such run in a new process, after its imports. The last column \
is the number of solves after which ours has caught up. Where no peer qualifies, {CAPS} caps stand \
for its time."""


@dataclass(frozen=True)
class Wait:
    """One solver on one problem."""

    name: str
    runs: int
    successes: int
    warm: float
    cold: float = math.nan

    def __str__(self) -> str:
        return f"{duration(self.warm)} ({self.successes}/{self.runs})"


@dataclass(frozen=True)
class Waits:
    """Ours, and the peer to beat if there is one."""

    ours: Wait
    peer: Wait | None
    cap: float

    @property
    def speedup(self) -> float | None:
        """The peer's warm time over ours, or None if ours never succeeded."""
        return (
            (self.peer.warm if self.peer else self.cap) / self.ours.warm
            if self.ours.successes
            else None
        )

    @property
    def cells(self) -> list[str]:
        """Ours, the peer, the speed-up, both cold, and the solves that repay compiling."""
        ours, peer = self.ours, self.peer
        ratio = "–" if self.speedup is None else f"{'≥ ' * (not peer)}{figures3(self.speedup)}×"
        if peer is None:
            return [str(ours), "none", ratio, duration(ours.cold), "–", "–"]
        saved, owed = peer.warm - ours.warm, ours.cold - peer.cold
        repaid = "1" if owed <= 0 else "never" if saved <= 0 else f"{1 + math.ceil(owed / saved):,}"
        return [
            str(ours),
            f"{peer.name}, {peer}",
            ratio,
            duration(ours.cold),
            duration(peer.cold),
            repaid,
        ]


def our_runs(name: str, data: str, instances: int) -> tuple[int, float, float]:
    """Return the successes, the mean warm time and the cold time. It is for a fresh process."""
    import jaxopt_simplex as js

    problem, minimize = by_name(Path(data))[name], js.minimize
    fun, domain, times, successes = jax.jit(problem.fun), problem.domain.build(), [], 0
    solve = jax.jit(lambda args, key: minimize(problem.fun, domain, args=args, key=key).x)
    for run, index in enumerate([0, *range(instances)]):
        args, _ = jax.block_until_ready(problem.instance(index))
        began = perf_counter()
        x = np.asarray(solve(args, index))
        times.append(perf_counter() - began)
        successes += run > 0 and solves(problem, fun, x, args)
    return successes, float(np.mean(times[1:])), times[0]


def cold_peer(peer: str, name: str, data: str) -> float:
    """Return the time of a peer's set-up and first run. It is for a fresh process."""
    problem, solver = by_name(Path(data))[name], peers.installed((peer,))[peer]
    args, _ = jax.block_until_ready(problem.instance(0))
    began = perf_counter()
    solver(problem)(args, None, 0, math.inf)
    return perf_counter() - began


def _peer_runs(name: str, attempt: Attempt, problem: Problem, ours: Wait, cap: float, bar: float):
    """Return the peer's wait, or None once it cannot succeed as often as ours or beat ``bar``."""
    fun, seconds, failures = jax.jit(problem.fun), 0.0, 0
    for index in range(ours.runs):
        args, _ = jax.block_until_ready(problem.instance(index))
        began = perf_counter()
        x = attempt(args, None, index, began + min(cap, bar * ours.runs - seconds)).x
        seconds += perf_counter() - began
        failures += not solves(problem, fun, x, args)
        if failures > ours.runs - max(ours.successes, 1) or seconds >= bar * ours.runs:
            return None
    return Wait(name, ours.runs, ours.runs - failures, seconds / ours.runs)


def compare(problem: Problem, attempts: dict[str, Attempt], options: Options) -> Waits:
    """Measure ours, and find the quickest of the warm ``attempts`` that succeeds as often."""
    runs, data = min(INSTANCES, options.instances), str(options.data)
    ours = Wait("", runs, *in_fresh_process("bench.waits:our_runs", problem.name, data, runs))
    best, cap = None, CAPS * problem.cap * options.cap_scale
    for name, attempt in attempts.items():
        best = _peer_runs(name, attempt, problem, ours, cap, best.warm if best else cap) or best
    if best:
        cold = in_fresh_process("bench.waits:cold_peer", best.name, problem.name, data)
        best = Wait(best.name, runs, best.successes, best.warm, cold)
    return Waits(ours, best, cap)
