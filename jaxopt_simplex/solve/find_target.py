"""The entry point for required values."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh

from ..core.arrays import PyTree
from ..core.checks import real
from ..core.method import Method
from ..core.result import Result
from ..tasks.constraints import Constraint
from .entry import _solve
from .keywords import advising
from .least_squares import least_squares
from .targets import several_targets


@advising
def find_target(
    fun: Callable[..., Any],
    domain: PyTree,
    target: Any,
    *,
    tol: Any = None,
    args: Any = (),
    key: Any = 0,
    x0: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: Method | None = None,
    gradients: bool = True,
    restarts: int | None = None,
    max_evals: Any = None,
    progress: bool = False,
    history: bool = False,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    max_seconds: Any = None,
    noisy: bool = False,
) -> Result:
    """Search for a point where |fun(x, *args) - target| <= tol.

    With no `tol`, the target is met to rounding error: 512 ulps of it in float64 and 32 in
    float32, or what the rounding of x explains. `restarts=r` gives r points of the level set in
    `restart_x`. A target out of reach gives `TARGET_NOT_FOUND` and the closest point. The other
    arguments are those of `minimize`.

    `fun` and `target` may be arrays, with one `tol` or one for each value. Then all must be met,
    and `misses.target` says which are not.

    >>> round(float(js.find_target(lambda x: x**2, js.Box(0, 3), 2.0).x), 5)
    1.41421
    """
    target = real("target", target)
    if getattr(target, "ndim", 0):
        return several_targets(least_squares, **locals())
    return _solve(1, **locals())
