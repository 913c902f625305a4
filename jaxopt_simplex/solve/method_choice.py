"""Which method solves a task."""

import dataclasses

from ..core.method import Method
from ..core.problem import Problem
from ..defaults.choose_support import ChooseSupport
from ..defaults.discrete import for_discrete
from ..defaults.few_calls import FewCalls, plan_for
from ..defaults.find_level import FindLevel
from ..defaults.local_descent import Finish, LocalDescent
from ..defaults.noisy import ExploreAndAverage
from ..defaults.portfolio.search import Portfolio
from ..defaults.zoom import Zoom
from ..domains.product import parts_of
from ..methods.chain import Chain
from ..methods.islands import Islands
from ..methods.surrogate.feasibility import Restrictions
from ..tasks.task import Options, Task


def method_for(task: Task, problem: Problem) -> Method:
    """The method that was asked for. A default or a descent runs inside `Zoom`."""
    method, hinted = task.options.method, task.options.given.starts

    def zoomed(search: Method, local: bool) -> Method:
        search = for_discrete(search, problem)
        # Between two points of a finite domain there is no segment to solve on.
        if task.options.target is not None and not problem.space.discrete.all():
            search = FindLevel(search)
        return Zoom(search, task.bounds, hinted, local)

    def spread(search: Method) -> Method:
        return search if task.options.mesh is None else Islands(search, task.options.mesh)

    def staged(method: Method) -> Method:
        if isinstance(method, Chain):
            return Chain(*map(staged, method.stages))
        return zoomed(method, True) if isinstance(method, LocalDescent) else method

    if method is None and (task.options.plan or task.options.noisy):
        return _without_differences(task, problem, zoomed(Finish(), True))
    gapped = any(getattr(part, "_gapped", False) for part in parts_of(task.options.domain)[0])
    gapped = gapped and task.differentiable and not task.on_host
    if method is None and gapped and task.options.target is None:
        return zoomed(ChooseSupport(spread(Portfolio())), False)
    method = method or Portfolio()
    if isinstance(method, Portfolio):
        method = dataclasses.replace(method, gradients=task.differentiable)
        return zoomed(spread(method), False)
    return staged(method)


def planned(options: Options, on_host: bool) -> Options:
    """The options with a plan for the surrogate, if that is to be the default.

    A root is quicker to bracket than to model, and residuals give a better model of their own.
    """
    plain = options.target is None and options.loss is None and (on_host or not options.gradients)
    if options.method is not None or options.budget is None or not (plain or options.noisy):
        return options
    share = options.budget // options.copies
    plan = plan_for(options.domain, share, options.lanes)
    if plan is not None and options.f_target is not None:
        plan = plan._replace(tested=False)  # every call goes to reaching the target
    return dataclasses.replace(options, plan=plan)


def _without_differences(task: Task, problem: Problem, descent: Method) -> Method:
    """The default for a small budget, or for noise."""
    options, plan, restrictions = task.options, task.options.plan, None
    if task.bounds is not None:
        restrictions = Restrictions.of(
            task.calls[1:], task.bounds, problem.space, options.gradients
        )
    if plan is None:
        return ExploreAndAverage(restrictions)
    then = descent if plan.tested and not options.noisy else None
    return FewCalls(plan.rows, then, restrictions, options.given.starts, options.noisy)
