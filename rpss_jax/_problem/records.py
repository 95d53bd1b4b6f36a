"""How what the user's functions return becomes an `Evaluation`: one class for each kind of problem.

Each works on JAX's arrays in a trace, and on NumPy's on the host, where it must also pickle.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._base.derivatives import NoDerivative, WithAux, first_that_works, forward, reverse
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


# The record of `jac`: a value with its gradient, and the constraints with theirs.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gradients(Record):
    values: Record  # of all but the gradients
    jac: Callable[..., Any] | None  # None: from JAX or, on the host, from `fun` itself

    jacobian: ClassVar[bool] = True

    def of(self, fun: Callable[..., Any], call: Call, x: AnyArray) -> tuple[Evaluation, Any]:
        if self.jac is not None:
            found, aux = self.values.of(fun, call, x)
            return found._replace(gradient=_as_gradient(call(self.jac, x), x)), aux
        return self._from_jax(fun, call, x) if is_traced(x) else self._from_fun(fun, call, x)

    @property
    def settings(self) -> dict[str, Any]:
        return self.values.settings | {"`jac`": True}

    @property
    def functions(self) -> tuple:
        return self.values.functions + (() if self.jac is None else (self.jac,))

    def _from_fun(self, fun: Callable[..., Any], call: Call, x: AnyArray) -> tuple[Evaluation, Any]:
        pair = call(fun, x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            first = "(value, aux)" if self.has_aux else "value"
            raise TypeError(
                f"With `host=True` and `jac=True`, `fun` must return ({first}, gradient), but it "
                f"returned a {type(pair).__name__}. Or give the gradient's function as `jac`."
            )

        def known(function: Callable[..., Any], x: AnyArray) -> Any:
            return pair[0] if function is fun else call(function, x)

        found, aux = self.values.of(fun, known, x)
        return found._replace(gradient=_as_gradient(pair[1], x)), aux

    def _from_jax(self, fun: Callable[..., Any], call: Call, x: Array) -> tuple[Evaluation, Any]:
        extras: list[Any] = []

        def value(x: Array) -> tuple[Array, Any]:
            found, aux = Record(has_aux=self.has_aux).of(fun, call, x)
            leaves, structure = jax.tree.flatten(aux)
            extras[:] = structure, [None if is_traced(leaf) else leaf for leaf in leaves]
            return found.value, [leaf if is_traced(leaf) else None for leaf in leaves]

        # Apart from `fun`, so that a NaN in one's derivative cannot spoil the other's.
        def constraints(x: Array) -> tuple[Array, Any]:
            found, _ = dataclasses.replace(self.values, has_aux=False).of(lambda *_: 0, call, x)
            return found.constraints, found

        number, gradient, arrays = _differentiated("`fun`", value, x, (reverse, forward))
        found, (structure, others) = Evaluation(number, gradient=gradient), extras
        if self.values.functions:
            is_tall = jax.eval_shape(constraints, x)[0].size > x.size
            modes = (forward, reverse) if is_tall else (reverse, forward)
            _, rows, both = _differentiated("the constraints", constraints, x, modes)
            found = both._replace(value=number, gradient=gradient, constraint_gradients=rows)
        leaves = [
            other if array is None else array for array, other in zip(arrays, others, strict=True)
        ]
        return found, structure.unflatten(leaves)


def with_gradients(record: Record, jac: Any) -> Record:
    if jac is None or (isinstance(jac, bool | np.bool_) and not jac):
        return record
    if not (callable(jac) or isinstance(jac, bool | np.bool_)):
        raise TypeError(
            f"`jac` must be True, False or a function, but it is {jac!r}. "
            "Without it, the search takes its own differences."
        )
    return Gradients(has_aux=record.has_aux, values=record, jac=jac if callable(jac) else None)


def _differentiated(name: str, part: WithAux, x: Array, modes: tuple) -> tuple[Array, Array, Any]:
    """Return the values of `part`, their derivatives and its aux, by the first mode that works."""
    try:
        values, rows, aux = first_that_works(modes, part, x)
    except NoDerivative as error:
        part(x)  # an error that has nothing to do with derivatives shows as it is
        raise TypeError(
            f"`jac=True` needs a gradient, but JAX cannot differentiate {name}. Leave `jac` out."
        ) from error.__cause__
    return values, jax.lax.stop_gradient(rows), aux


def _as_gradient(returned: Any, x: AnyArray) -> AnyArray:
    gradient = as_vector("the gradient", returned, x)
    if gradient.size != x.size:
        raise ValueError(
            f"The gradient must have a number for each of the {x.size} variables, "
            f"but it has {gradient.size}."
        )
    return gradient
