"""The default without gradients."""

from .multistart import Multistart as DerivativeFree

__all__ = ["DerivativeFree"]
