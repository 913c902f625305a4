"""Global optimisation in JAX, over mixture weights, boxes and free variables."""

from .core.result import Result
from .core.status import Status
from .domains.declare import Box, Simplex, Unbounded
from .methods.chain import Chain
from .solve.batch import batch
from .solve.black_box import black_box
from .solve.constraints import Constraint
from .solve.entry import find_target, maximize, minimize

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Chain",
    "Constraint",
    "Result",
    "Simplex",
    "Status",
    "Unbounded",
    "batch",
    "black_box",
    "find_target",
    "maximize",
    "minimize",
]
