"""The cheapest mixture of named components that meets specifications on its properties."""

from .model import Blend
from .report import Report
from .rules import Index, Scheffe

__all__ = ["Blend", "Index", "Report", "Scheffe"]
