"""The public names. `__init__` loads them at first use."""

from . import blend
from .blend import Blend
from .core.result import Result
from .core.status import Status
from .defaults.local_descent import LocalDescent
from .domains.choice import Choice
from .domains.declare import Box, Integer, Simplex, Unbounded
from .enumeration.find import find_minima, find_roots
from .experiments.entry import design
from .fronts.entry import pareto
from .host.black_box import black_box
from .host.search import Search
from .interop.scipy_method import scipy_method
from .methods.chain import Chain
from .methods.direct.nelder_mead import NelderMead
from .methods.local.optax_descent import OptaxDescent
from .methods.published.convection_diffusion import ConvectionDiffusion
from .methods.published.gradient_polish import GradientPolish
from .methods.published.psi_transform import PsiTransform
from .methods.published.simplex_reflection import SimplexReflection
from .methods.published.target_nelder_mead import TargetNelderMead
from .proof.certify import certify
from .solve.batch import batch
from .solve.entry import maximize, minimize
from .solve.find_target import find_target
from .solve.least_squares import least_squares
from .tasks.constraints import Constraint

__all__ = [
    "Blend",
    "Box",
    "Chain",
    "Choice",
    "Constraint",
    "ConvectionDiffusion",
    "GradientPolish",
    "Integer",
    "LocalDescent",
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
    "certify",
    "design",
    "find_minima",
    "find_roots",
    "find_target",
    "least_squares",
    "maximize",
    "minimize",
    "pareto",
    "scipy_method",
]
