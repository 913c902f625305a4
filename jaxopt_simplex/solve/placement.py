"""Where a solve runs, and how wide it is there."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.checks import whole
from ..core.problem import Problem
from ..defaults.portfolio.search import Portfolio
from ..domains.product import parts_of
from ..staging.device import Device, as_mesh, automatic, bytes_for_each, most_lanes
from ..tasks.task import Task

#: About how many vectors of x's size a step of a lane moves, beside the function's own arrays.
_VECTORS = 16
#: Past this many variables, no lane holds a matrix.
_DENSE = 512
#: The most lanes on one device, times their variables and 128 more for the rest of a lane's state.
_ENTRIES = 2**25


def placement(lanes: Any, mesh: Any, method: Any, budget: Any, copies: int, data: Any) -> Any:
    """The fields of `Options` that say where, checked."""
    mesh, default = as_mesh(mesh), method is None or isinstance(method, Portfolio)
    if not default and (lanes is not None or mesh is not None):
        raise ValueError(
            "lanes and mesh are for the default, so leave method out. To widen a named method, "
            "use restarts=, or js.batch(solve, mesh=mesh) over starts."
        )
    devices, device = 1 if mesh is None else mesh.size, Device.holding(data, mesh)
    if lanes is not None and whole("lanes", lanes) < devices:
        raise ValueError(f"lanes={lanes} cannot be shared by the {devices} devices of the mesh.")
    size = sum(math.prod(part.shape) for part in parts_of(data[1])[0])
    if lanes is not None and lanes // devices > (most := max(_ENTRIES // (size + 128), 32)):
        raise ValueError(
            f"lanes={lanes} would fill the memory: in {size} variables a device takes at most "
            f"{most:,}. Leave lanes out, or search for longer with max_evals or restarts."
        )
    return {
        "lanes": None if lanes is None else whole("lanes", lanes) // devices,
        "most_lanes": most_lanes(device, budget, copies) if default else 0,
        "mesh": None if mesh is None else automatic(mesh),
        "device": device,
    }


def widened(task: Task, problem: Problem) -> Problem:
    """`problem` with as many lanes as suit an accelerator, if the user left that open."""
    options, space = task.options, problem.space
    if options.mesh is not None:
        _check_mesh(task, problem)
    if options.lanes is not None or not options.most_lanes or task.on_host:
        return problem

    def merit(point: Array) -> Array:
        return jnp.sum(jnp.append(*task.measure(space.decode(point))))

    own = bytes_for_each(jax.grad(merit) if task.differentiable else merit, space.center)
    rows = _VECTORS + problem.traits.squares
    if task.bounds is not None or problem.traits.squares or not space.convex:
        rows += 4 * min(space.size, _DENSE) + (0 if task.bounds is None else task.bounds.lower.size)
    each = own + rows * space.size * task.dtype.itemsize
    return dataclasses.replace(problem, lanes=options.device.lanes(each, options.most_lanes))


def _check_mesh(task: Task, problem: Problem) -> None:
    options, keys = task.options, "Spread solves with different keys by js.batch(solve, mesh=mesh)."
    for holds, cause, advice in (
        (task.on_host, "a black box", "Use black_box(fun, executor=...)."),
        (options.seconds is not None, "max_seconds", "Use max_evals."),
        (options.noisy, "noisy=True", keys),
        (problem.space.discrete.any(), "an Integer or a Choice", keys),
        (options.plan, "a max_evals so small that the surrogate is used", "Leave mesh out."),
    ):
        if holds:
            raise ValueError(f"mesh does not work with {cause}. {advice}")
