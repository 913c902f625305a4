"""The surrogate search and the domains, in an Optuna study. This needs the `optuna` extra."""

try:
    import optuna as _optuna  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxopt_simplex.optuna needs Optuna: install it, or this package's optuna extra."
    ) from error

from ._sampler import Sampler
from ._suggest import suggest

__all__ = ["Sampler", "suggest"]
