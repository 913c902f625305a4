"""Pictures of what a solve did. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure if that is None, and returns the axes.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxopt_simplex.plot needs matplotlib: install it, or this package's plot extra."
    ) from error

from ._curves import chain, convergence, psi_trends, target_path
from ._fits import fit
from ._fronts import front
from ._specs import blend
from ._surfaces import chain_on_surface, target_on_surface, ternary

__all__ = [
    "blend",
    "chain",
    "chain_on_surface",
    "convergence",
    "fit",
    "front",
    "psi_trends",
    "target_on_surface",
    "target_path",
    "ternary",
]
