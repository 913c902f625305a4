"""Getting a checked request to its compiled program."""

import dataclasses
from typing import Any

import jax

from ..core.result import Result
from ..defaults.portfolio.search import Portfolio
from ..host.black_box import BlackBox, workers_of
from ..host.call import HostCall
from ..host.interrupt import interruptible, new_switch
from ..host.memo import close_ticket, open_ticket
from ..host.progress import announce_compiling
from ..staging.cache import detached, quietly, split, staged
from ..staging.compiler import at_top_level
from ..staging.steps.run import plainly
from ..staging.waiting import Compiling, apart
from ..tasks.constraints import Constraint
from ..tasks.task import Options
from .build import Request, build_task, calls_python, dtype_of, trace_request, turnstile
from .method_choice import planned
from .restarts import solve_task
from .stepped import solve_in_steps


def dispatch(
    fun: Any, constraints: tuple[Constraint, ...], args: tuple[Any, ...], options: Options
) -> Result:
    """Solve, compiling only if what the functions compute, a shape or a static setting is new."""
    functions = [fun, *(constraint.fun for constraint in constraints)]
    boxes = [function for function in functions if isinstance(function, BlackBox)]
    if options.lanes is None and options.method is None:
        workers = max((workers_of(box.executor) or 1 for box in boxes), default=1)
        options = options if workers == 1 else dataclasses.replace(options, lanes=workers)
    options = planned(options, any(box.both is None for box in boxes))
    direct = at_top_level()
    local = direct and _on_one_cpu(options, (args, options))
    stepped = (direct and bool(boxes)) or (local and isinstance(options.method, Portfolio | None))
    request = quietly(trace_request, fun, constraints, args, options, stepped)
    # The functions may close over arrays that lie elsewhere.
    local = local and _on_one_cpu(options, request.calls)
    try:
        if stepped and (local or boxes):
            return solve_in_steps(request, functions, args)
        return _solve_at_once(request, local)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "EquinoxRuntimeError" not in str(error) or boxes:
            raise
        cause = str(error).split("EquinoxRuntimeError: ")[-1].splitlines()[0]
        advised = type(error)(
            f"A function failed at one of the points that the search tried: {cause} That ended "
            "the whole solve. Return NaN there instead, which counts as worst: for diffrax, pass "
            "throw=False to diffeqsolve."
        )
        kept = vars(error).keys() & {"result", "__notes__"}
        vars(advised).update({name: vars(error)[name] for name in kept})
        raise advised from error


def _on_one_cpu(options: Options, data: Any) -> bool:
    """Whether the solve and all of `data` are on JAX's default device, and that is a CPU."""
    if options.device.platform != "cpu" or options.mesh is not None:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    placed = {device for array in arrays if array.committed for device in array.devices()}
    here = not placed or placed == jax.device_put(0).devices()
    return here and jax.sharding.get_abstract_mesh().empty


def _solve_at_once(request: Request, local: bool) -> Result:
    """As one program. If that runs here and now on a CPU, Ctrl-C can stop it."""
    switch = new_switch() if local else None
    options = dataclasses.replace(request.options, switch=switch)
    numbers, skeleton = split(request._replace(options=options))
    program = staged(_program, skeleton).here
    if switch is None:
        result = quietly(program, detached(numbers))
        # An error from a callback would otherwise surface wherever the result is first read.
        return jax.block_until_ready(result) if calls_python(request) else result
    if not (options.progress or options.seconds is not None or calls_python(request)):
        with turnstile(request):
            return interruptible(lambda: quietly(program, numbers), switch)
    # The call of a program with a callback returns only at its end, and sees no signal till then.
    with Compiling(announce_compiling if options.progress else None):
        ready = apart(plainly(program.lower, numbers).compile)
    return interruptible(lambda: apart(lambda: plainly(ready, numbers)), switch)


def _program(request: Request) -> Result:
    task = build_task(request, dtype_of(request))
    if not any(isinstance(c, HostCall) and c.box._memo for c in task.calls):
        return solve_task(task)
    ticket = open_ticket(task.seed)
    calls = [
        dataclasses.replace(call, ticket=ticket) if isinstance(call, HostCall) else call
        for call in task.calls
    ]
    result = solve_task(dataclasses.replace(task, calls=calls))
    return dataclasses.replace(result, nfev=close_ticket(ticket, result.nfev))
