"""Checks of values that may be traced."""

import numpy as np

from rpss_jax._base.trees import AnyArray, is_traced
from rpss_jax._problem.layout import Layout


class Checks:
    """Raises at once for a fault in a known value, and keeps one in a traced value for later."""

    def __init__(self) -> None:
        self.valid: AnyArray = np.array([True])
        self.has_moved: AnyArray = np.False_  # whether a first point lay outside the bounds

    def require(self, holds: AnyArray, complaint: str) -> None:
        if is_traced(holds):
            self.valid = self.valid & holds.reshape(len(holds), -1).all(axis=1)
        elif np.count_nonzero(holds) < holds.size:  # several times quicker than `all`
            where = f" (problem {np.argwhere(~holds)[0, 0]})" if len(holds) > 1 else ""
            raise ValueError(f"{complaint}{where}.")

    def require_of(self, layout: Layout, holds: AnyArray, complaint: str) -> None:
        """The last axis is the variables', and `complaint` has a place for the name of one."""
        if not is_traced(holds) and not holds.all():
            complaint = complaint.format(f"`{layout.names[np.argwhere(~holds)[0, -1]]}`")
        self.require(holds, complaint)
