"""Reading a traced program."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a jaxpr, those inside its loops and calls included."""
    waiting, seen = [jaxpr], set()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)
