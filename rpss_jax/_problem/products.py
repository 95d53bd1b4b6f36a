"""The precision of the matrix products and convolutions in `fun`.

Left to itself, a GPU keeps about three digits of their float32 factors, and a TPU about two.
The search takes differences of values that it believes to have seven.
"""

import contextlib
import re

import jax

from rpss_jax._base.trees import setting

_FULL = r"precision=\(Precision\.HIGHEST, Precision\.HIGHEST\)"


def in_full() -> contextlib.AbstractContextManager:
    """The context in which to trace `fun`. Any choice that the user has made stands."""
    return jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")


def unmarked(printed: str) -> str:
    """A `printed` trace without the marks of `in_full`, as older checkpoints have signed it."""
    printed = re.sub(rf"(padding=.*\n *){_FULL}", r"\1precision=None", printed)
    return re.sub(rf"\n *{_FULL}", "", printed)
