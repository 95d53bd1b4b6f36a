"""Reading traced programs."""

import re
from collections.abc import Iterator

from jax.extend import core


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every operation, nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def without_addresses(text: str) -> str:
    """Remove the memory addresses from a printed trace, since they differ between processes."""
    return re.sub(r"0x[0-9a-fA-F]+", "", text)
