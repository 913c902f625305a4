"""Global optimisation in JAX, over mixture weights, boxes and free variables."""

from . import blend
from .blend import Blend
from .core.result import Result
from .core.status import Status
from .domains.declare import Box, Simplex, Unbounded
from .interop.scipy_method import scipy_method
from .methods.chain import Chain
from .methods.convection_diffusion import ConvectionDiffusion
from .methods.gradient_polish import GradientPolish
from .methods.nelder_mead import NelderMead
from .methods.optax_descent import OptaxDescent
from .methods.psi_transform import PsiTransform
from .methods.simplex_reflection import SimplexReflection
from .methods.target_nelder_mead import TargetNelderMead
from .solve.batch import batch
from .solve.black_box import black_box
from .solve.constraints import Constraint
from .solve.entry import find_target, maximize, minimize
from .solve.search import Search

__version__ = "0.1.0"

__all__ = [
    "Blend",
    "Box",
    "Chain",
    "Constraint",
    "ConvectionDiffusion",
    "GradientPolish",
    "NelderMead",
    "OptaxDescent",
    "PsiTransform",
    "Result",
    "Search",
    "Simplex",
    "SimplexReflection",
    "Status",
    "TargetNelderMead",
    "Unbounded",
    "batch",
    "black_box",
    "blend",
    "find_target",
    "maximize",
    "minimize",
    "scipy_method",
]
