"""Running a task: independent copies of one method, on a shared budget."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core import loops, random
from ..core.arrays import (
    MAX_COUNT,
    accelerated,
    eps,
    equal_chunks,
    map_chunks,
    row,
    tracing_for,
    where,
)
from ..core.ledger import Crossing, Ledger, Query, open_ledger, rounding
from ..core.method import Method
from ..core.problem import Problem
from ..core.result import Effort, History, Result
from ..core.space import Space
from ..defaults.few_calls import FewCalls
from ..defaults.noisy import Remeasured
from ..defaults.zoom import Zoom
from ..derivatives import covariance
from ..derivatives.implicit import differentiable
from ..host.clock import Clock, out_of_time, refuse_mapping, start_clock, watching, with_clock
from ..host.interrupt import heeding
from ..host.progress import reporting
from ..methods.constrained.augmented_lagrangian import meeting_constraints
from ..staging.device import bytes_for_each
from ..tasks.constraints import calibrate
from ..tasks.task import Task
from ..tasks.verdict import Copy, conclude, summarise
from .method_choice import method_for
from .placement import widened


def run(task: Task) -> Result:
    """The result of a task."""
    with tracing_for(task.options.device.platform):
        return _run(task, widened(task, task.problem()))


def _run(task: Task, problem: Problem) -> Result:
    options = task.options
    method = method_for(task, problem)
    method.check(problem)
    copies = options.copies
    given = None
    if options.starts is not None:
        given = _inside(problem.space, problem.space.encode(options.starts))
        given = where(options.given.starts, given, problem.space.center[None])
    each = min(method.budget(problem), MAX_COUNT // copies)
    budget = jnp.int32(each * copies)
    if options.budget is not None:
        budget = where(options.given.budget, options.budget - options.spent, budget)

    def one(index: Array, clock: Clock | None = None) -> Copy:
        seed = random.fold(task.seed, index)
        share = budget // copies + (index < budget % copies).astype(jnp.int32)
        share = where(task.valid & (index < copies), share, 0)
        start = _start(problem.space, given, index, seed, copies)
        ledger = _open(task, problem, start, share - covariance.reserve(problem, share))
        efforts = dict.fromkeys(method.stage_names(), Effort(jnp.int32(0), jnp.array(False)))
        ledger = with_clock(ledger._replace(stages=efforts or None), clock)
        if options.loss is not None and not options.noisy:
            ledger = covariance.prepared(problem, ledger)
        observe = heeding(options.switch, watching(options.seconds, observer(index)))
        outside = problem.outside and functools.partial(problem.outside, restart=(index, budget))
        posed = dataclasses.replace(problem, observe=observe, outside=outside)
        owed = None if given is None else (index < len(given)) & options.given.starts
        posed, ledger, solver = _prepare(task, method, posed, ledger, owed)
        solver = Remeasured(solver, task.bounds) if options.noisy else solver
        ledger, outcome = solver.run(posed, ledger, start, random.fold(seed, 0))
        if options.loss is not None and options.noisy:
            outcome = outcome._replace(fit={})
        elif options.loss is not None:
            ledger = ledger._replace(budget=share)
            ledger, outcome = covariance.error_bars(posed, ledger, task.bounds, outcome)
        if task.stepped:  # the host keeps the histories, and must know which to take
            ledger = ledger._replace(history=History(index, ledger.nfev))
        return summarise(posed, ledger, outcome, task.bounds, task.calls[1:])

    # Copies of a default differ widely in length and already fill a CPU, so they take turns.
    turns = task.outside is not None or (options.method is None and not accelerated())
    chunk = 1 if turns or copies == 1 else options.device.room // _bytes_each(task, method, problem)
    with reporting(task, budget) as (observer, finish):
        if options.seconds is None:
            result = conclude(problem.space, _map(one, copies, max(chunk, 1)), task.valid)
        else:
            result = _against_the_clock(task, problem, one)
        return finish(dataclasses.replace(result, nfev=result.nfev + options.spent))


solve_task = differentiable(run)


def _bytes_each(task: Task, method: Method, problem: Problem) -> int:
    """What one copy holds: its own state, and the functions' arrays at each point of a batch."""
    space = problem.space

    def merit(point: Array) -> Array:
        return jnp.sum(jnp.append(*task.measure(space.decode(point))))

    sloped = task.differentiable and method.needs_gradients
    each = bytes_for_each(jax.grad(merit) if sloped else merit, space.center)
    return method.working_set(problem) * task.dtype.itemsize + each * method.width(problem)


def _against_the_clock(task: Task, problem: Problem, one: Any) -> Result:
    """The copies in turn, each with the time that those before it have left."""
    refuse_mapping(task)

    def turn(clock: Clock, index: Array) -> tuple[Clock, Copy]:
        copy = one(index, clock)
        return copy.clock, copy

    clock, ends = loops.scan(turn, start_clock(), jnp.arange(task.options.copies, dtype=jnp.int32))
    return out_of_time(conclude(problem.space, ends, task.valid), clock.expired)


def _prepare(
    task: Task, method: Method, problem: Problem, ledger: Ledger, owed: Array | None
) -> tuple[Problem, Ledger, Method]:
    """Do for a named method what it does not: scale the constraints, and evaluate an `owed` x0."""
    start = ledger.best.point[None]
    if isinstance(method, Zoom | FewCalls):
        # Only a method that is wrapped in an augmented Lagrangian follows the lead.
        return problem, ledger._replace(lead=None), method
    if task.bounds is not None:
        return *calibrate(problem, ledger, Query(start), task.bounds), meeting_constraints(method)
    if owed is not None and not method.evaluates_start:
        ledger, _ = problem.evaluate(ledger, Query(start, owed[None]))
    return problem, ledger, method


def _map(one: Any, copies: int, chunk: int) -> Copy:
    """`one` for each index, in equal `vmap` chunks. Copies past the last have no budget."""
    if copies == 1:
        return jax.tree.map(lambda a: a[None], one(jnp.int32(0)))
    chunk, padded = equal_chunks(copies, chunk)
    mapped = map_chunks(one, jnp.arange(padded, dtype=jnp.int32), chunk)
    return jax.tree.map(lambda a: a[:copies], mapped)


def _inside(space: Space, starts: Array) -> Array:
    """Starts with their rounding errors projected away; an exact one is kept to the last bit."""
    projected = space.project(starts)
    same = jnp.abs(projected - starts) <= 4 * eps(starts) * space.width[None]
    within = (starts >= space.lower[None]) & (starts <= space.upper[None])
    return where(jnp.all(same & within, axis=-1, keepdims=True), starts, projected)


def _start(space: Space, given: Array | None, index: Array, seed: Array, copies: int) -> Array:
    """The user's starts, or else the centre, and then random points."""
    known = space.center[None] if given is None else given
    start = row(known, jnp.minimum(index, len(known) - 1))
    if copies == len(known):
        return start
    return where(index < len(known), start, space.sample(random.fold(seed, 1), 1)[0])


def _open(task: Task, problem: Problem, start: Array, budget: Array) -> Ledger:
    options = task.options
    goal = -jnp.inf if options.f_target is None else options.sign * options.f_target
    if problem.target is not None:
        goal = rounding(jnp.abs(problem.target)) if options.tol is None else options.tol
    constraints = 0 if task.bounds is None else task.bounds.lower.size
    goal = jnp.asarray(goal, task.dtype)
    ledger = open_ledger(start, budget, goal, constraints, history=options.history)
    interrupted = None if task.outside is None else jnp.array(False)
    ledger = ledger._replace(exhausted=budget <= 0, interrupted=interrupted)
    ledger = ledger._replace(noise_seen=interrupted if task.on_host and not options.noisy else None)
    if problem.target is None:
        return ledger
    slack = jnp.full_like(goal, jnp.nan)
    return ledger._replace(crossing=Crossing(ledger.best, ledger.best, slack, jnp.array(False)))
