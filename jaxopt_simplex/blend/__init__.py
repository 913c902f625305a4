"""The cheapest mixture of named components that meets specifications on its properties."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["Blend", "Index", "Plan", "Products", "Ratio", "Report", "Scheffe"]

if TYPE_CHECKING:
    from .index import Index
    from .model import Blend
    from .naming import Ratio
    from .products import Plan, Products
    from .report import Report
    from .scheffe import Scheffe
else:
    # The command imports this package too, and must not wait for JAX.
    _MODULES = ("naming", "index", "report", "scheffe", "model", "products")

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        modules = (importlib.import_module(f".{module}", __name__) for module in _MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*__all__, *globals()})
