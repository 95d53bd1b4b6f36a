"""What a problem asks of a method, beyond a plain search in a box."""

from typing import NamedTuple

import numpy as np

from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space


class Traits(NamedTuple):
    inequalities: int = 0
    equalities: int = 0
    whole: tuple[bool, ...] = ()  # for each variable; empty if none is
    log: bool = False
    noisy: bool = False
    gradient: int = 0  # its length, if evaluations have one

    @classmethod
    def of(cls, shapes: Evaluation, space: Space, noisy: bool) -> "Traits":
        """`shapes` is any evaluation of one point."""
        counts = [
            0 if each is None else len(each) for each in (shapes.inequalities, shapes.equalities)
        ]
        coding = space.coding
        whole = coding.whole if coding and any(coding.whole) else ()
        log = bool(coding and any(coding.log))
        gradient = 0 if shapes.gradient is None else len(shapes.gradient)
        return cls(counts[0], counts[1], whole, log, bool(noisy), gradient)

    @property
    def is_constrained(self) -> bool:
        return self.inequalities + self.equalities > 0

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([False, True], [self.inequalities, self.equalities])

    @property
    def keywords(self) -> list[str]:
        """Those that the user gave."""
        names = "inequalities", "equalities", "integrality", "log", "noisy", "jac"
        return [name for name, trait in zip(names, self, strict=True) if trait]
