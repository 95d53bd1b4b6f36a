"""Hints for XLA's compiler: options for a CPU, and a barrier against duplicated arithmetic.

The options are not stable, so any that XLA does not recognize is left out. A recognized one can
abort the process, which nothing can catch. So each is set only for the programs that gain at least
20% from it.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from rpss_jax._jax.interfaces import is_tested

# The older emitters of machine code, which JAX 0.12 lacks, compile in about half the time.
OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# A native function cannot call XLA's libraries, so no reduction in one may be handed to them.
NO_LIBRARIES: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}

_refused: set[str] = set()  # the options that XLA has rejected in this process


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Any:
    """Compile a lowered program with those of the `options` that this release of XLA knows."""
    if not is_tested():
        return lowered.compile()
    options = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not (named := [name for name in options if name in str(error)]):
            raise
    _refused.update(named)
    return compile_with(lowered, options)


def fusion_barrier(value: Array) -> Array:
    """Return `value`, marked so that XLA computes it only once.

    XLA copies cheap arithmetic into everything that uses it, which in a state machine multiplies
    both the compile time and the run time. It does not copy a division. This one is by 1, which
    XLA cannot tell, but the code generator after it can, so it costs nothing to run.
    """
    if value.dtype == bool:
        return lax.convert_element_type(
            fusion_barrier(lax.convert_element_type(value, np.uint8)), bool
        )
    if value.dtype.kind == "f":
        return lax.div(value, lax.convert_element_type(~lax.lt(value, value), value.dtype))
    one = value.dtype.type(1)
    return lax.div(value, lax.bitwise_or(lax.bitwise_and(value, one), one))
