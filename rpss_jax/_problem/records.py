"""How what the user's functions return becomes an `Evaluation`: one class for each kind of problem.

Each works on JAX's arrays in a trace, and on NumPy's on the host, where it must also pickle.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._base.derivatives import forward
from rpss_jax._base.trees import AnyArray, array_module
from rpss_jax._problem.evaluation import Evaluation, as_number, split_aux
from rpss_jax._problem.layout import as_array, is_array_like

LOSSES = ("linear", "soft_l1", "huber", "cauchy")
Call = Callable[[Callable[..., Any], AnyArray], Any]  # a user's function, at a flat point


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record:
    """`fun` returns one number."""

    has_aux: bool = False

    def of(self, fun: Callable[..., Any], call: Call, x: AnyArray) -> tuple[Evaluation, Any]:
        """The evaluation at the flat `x`, and any aux."""
        value, aux = split_aux(call(fun, x), self.has_aux)
        return Evaluation(as_number(value, x)), aux

    @property
    def settings(self) -> dict[str, Any]:
        """What a checkpoint must find the same, by name."""
        return {}

    @property
    def functions(self) -> tuple:
        """The user's others, which an evaluation calls beside `fun`."""
        return ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constraints(Record):
    """`fun` and then its constraints, at one point. So a cached simulation serves them all."""

    inequalities: Callable[..., Any] | None
    equalities: Callable[..., Any] | None

    def __post_init__(self) -> None:
        for name in ("inequalities", "equalities"):
            if not ((given := getattr(self, name)) is None or callable(given)):
                raise TypeError(
                    f"`{name}` must be one function of `x` and `args`, which may return a list or "
                    f"an array, but it is {given!r}."
                )

    def of(self, fun: Callable[..., Any], call: Call, x: AnyArray) -> tuple[Evaluation, Any]:
        def values(name: str) -> AnyArray:
            given = getattr(self, name)
            return x[:0] if given is None else as_constraints(name, call(given, x), x)

        plain, aux = super().of(fun, call, x)
        return Evaluation(
            plain.value, None, None, values("inequalities"), values("equalities")
        ), aux

    @property
    def settings(self) -> dict[str, Any]:
        return {"the constraints": (self.inequalities is None, self.equalities is None)}

    @property
    def functions(self) -> tuple:
        return tuple(each for each in (self.inequalities, self.equalities) if each is not None)


def read_record(has_aux: Any, inequalities: Any, equalities: Any) -> Record:
    if inequalities is None and equalities is None:
        return Record(has_aux=bool(has_aux))
    return Constraints(has_aux=bool(has_aux), inequalities=inequalities, equalities=equalities)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Squares(Record):
    """`fun` returns residuals. A robust loss rescales each, so that the sum is still of squares."""

    loss: str = "linear"
    f_scale: Any = 1.0
    jacobian: bool = False

    def of(self, fun: Callable[..., Any], call: Call, x: AnyArray) -> tuple[Evaluation, Any]:
        def residuals(x: AnyArray) -> tuple[AnyArray, Any]:
            returned, aux = split_aux(call(fun, x), self.has_aux)
            return self._robust(as_vector("residuals", _in_real_parts(returned), x)), aux

        if not self.jacobian:
            found, aux = residuals(x)
            with np.errstate(over="ignore"):
                return Evaluation((found * found).sum(), found), aux

        found, columns, _ = forward(lambda x: (residuals(x)[0], None), x)
        aux = residuals(x)[1] if self.has_aux else None
        return Evaluation((found * found).sum(), found, jax.lax.stop_gradient(columns.T)), aux

    @property
    def settings(self) -> dict[str, Any]:
        return {"`loss`": (self.loss, self.f_scale), "`jac`": self.jacobian}

    def _robust(self, residuals: AnyArray) -> AnyArray:
        """With z = (r / f_scale)², SciPy's losses are f_scale² ρ(z). This is r √(ρ(z) / z)."""
        if self.loss == "linear":
            return residuals
        module = array_module([residuals])
        z = (residuals / module.asarray(self.f_scale, residuals.dtype)) ** 2
        if self.loss == "soft_l1":
            return residuals * module.sqrt(2 / (1 + module.sqrt(1 + z)))
        # Below these the ratio is 1, and its formula would have no derivative.
        z = module.maximum(z, 1 if self.loss == "huber" else float(np.finfo(z.dtype).eps))
        rho = 2 * module.sqrt(z) - 1 if self.loss == "huber" else module.log1p(z)
        return residuals * module.sqrt(rho / z)


def _in_real_parts(returned: Any) -> Any:
    """A complex residual is two."""
    if not any(map(np.iscomplexobj, jax.tree.leaves(returned))):
        return returned
    return jax.tree.map(
        lambda leaf: (np.real(leaf), np.imag(leaf)) if np.iscomplexobj(leaf) else leaf, returned
    )


def as_constraints(name: str, returned: Any, like: AnyArray) -> AnyArray:
    if any(
        getattr(leaf, "dtype", type(leaf)) == np.dtype(bool) for leaf in jax.tree.leaves(returned)
    ):
        raise TypeError(
            f"`{name}` must return numbers, not booleans. For a <= b or a == b, return a - b."
        )
    return as_vector(name, returned, like)


def as_vector(name: str, returned: Any, like: AnyArray) -> AnyArray:
    """A number, an array or a pytree of them as one vector, in the module and dtype of `like`."""
    module = array_module([like])
    leaves = jax.tree.leaves(returned, is_leaf=lambda node: is_array_like(node) and module is np)
    arrays = [module.ravel(as_array(name, leaf)).astype(like.dtype) for leaf in leaves]
    if not sum(map(len, arrays)):
        raise ValueError(f"`{name}` must hold at least one number, but they are {returned!r}.")
    return module.concatenate(arrays)
