"""Conversion of what the user's functions return into an `Evaluation`.

There is one `Record` class for each kind of problem: a plain value, constraints, least squares, and
gradients. Each works on JAX arrays in a trace and on NumPy arrays on the host, where it must also
be picklable.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from rpss_jax._base.arrays import AnyArray, Numeric, array_module, is_traced
from rpss_jax._base.derivatives import NoDerivative, WithAux, first_that_works, forward, reverse
from rpss_jax._problem.evaluation import Evaluation, as_number, split_aux
from rpss_jax._problem.layout import as_array, is_array_like

LOSSES = ("linear", "soft_l1", "huber", "cauchy")
# `call(function, x)` calls one of the user's functions at the flat point `x`, with its `args`.
Call = Callable[[Callable[..., Any], AnyArray], Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record:
    """The rule for evaluating a point when `fun` returns one number, and the base of the others."""

    has_aux: bool = False

    def of(self, fun: Callable[..., Any], call: Call, x: AnyArray) -> tuple[Evaluation, Any]:
        """Evaluate `fun` at the flat point `x` through `call`, and return (evaluation, aux)."""
        value, aux = split_aux(call(fun, x), self.has_aux)
        return Evaluation(as_number(value, x)), aux

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that must match when a checkpoint is resumed, by their names in errors."""
        return {}

    @property
    def functions(self) -> tuple:
        """The user's other functions, which an evaluation calls in addition to `fun`."""
        return ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constraints(Record):
    """The rule for a constrained problem: call `fun` and then the constraints, at the same point.

    That order lets a user who caches the latest simulation share it between all the functions.
    """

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
    """Return a `Constraints` record if any constraint is given, and otherwise a plain `Record`."""
    if inequalities is None and equalities is None:
        return Record(has_aux=bool(has_aux))
    return Constraints(has_aux=bool(has_aux), inequalities=inequalities, equalities=equalities)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Squares(Record):
    """The rule for least squares, where `fun` returns residuals.

    A robust loss rescales each residual, so that the value is still a sum of squares.
    """

    loss: str = "linear"  # one of `LOSSES`
    f_scale: Numeric = 1.0  # the size of residual at which a robust loss departs from the square
    jacobian: bool = False  # whether JAX also computes the Jacobian, in forward mode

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
        """Rescale the residuals so that their squares sum to the robust loss.

        With z = (r / f_scale)², SciPy's losses are f_scale² ρ(z). So r becomes r √(ρ(z) / z).
        """
        if self.loss == "linear":
            return residuals
        module = array_module([residuals])
        z = (residuals / module.asarray(self.f_scale, residuals.dtype)) ** 2
        if self.loss == "soft_l1":
            return residuals * module.sqrt(2 / (1 + module.sqrt(1 + z)))
        # Below these limits ρ(z) / z is 1, and its formula would have no derivative.
        z = module.maximum(z, 1 if self.loss == "huber" else float(np.finfo(z.dtype).eps))
        rho = 2 * module.sqrt(z) - 1 if self.loss == "huber" else module.log1p(z)
        return residuals * module.sqrt(rho / z)


def _in_real_parts(returned: Any) -> Any:
    """Split each complex leaf into its real and imaginary parts, as separate residuals."""
    if not any(map(np.iscomplexobj, jax.tree.leaves(returned))):
        return returned
    return jax.tree.map(
        lambda leaf: (np.real(leaf), np.imag(leaf)) if np.iscomplexobj(leaf) else leaf, returned
    )


def as_constraints(name: str, returned: Any, like: AnyArray) -> AnyArray:
    """Flatten what a constraint function returned into one vector, and refuse booleans."""
    if any(
        getattr(leaf, "dtype", type(leaf)) == np.dtype(bool) for leaf in jax.tree.leaves(returned)
    ):
        raise TypeError(
            f"`{name}` must return numbers, not booleans. For a <= b or a == b, return a - b."
        )
    return as_vector(name, returned, like)


def as_vector(name: str, returned: Any, like: AnyArray) -> AnyArray:
    """Flatten a number, an array or a pytree of them into one vector with the dtype of `like`.

    It is a JAX array if `like` is traced, and otherwise a NumPy array. Errors refer to it by
    `name`.
    """
    module = array_module([like])
    leaves = jax.tree.leaves(returned, is_leaf=lambda node: is_array_like(node) and module is np)
    arrays = [module.ravel(as_array(name, leaf)).astype(like.dtype) for leaf in leaves]
    if not sum(map(len, arrays)):
        raise ValueError(f"`{name}` must hold at least one number, but they are {returned!r}.")
    return module.concatenate(arrays)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gradients(Record):
    """The rule for a call with `jac`, which adds gradients to another record's evaluation.

    When JAX computes the gradient of the value, it computes those of any constraints too.
    """

    values: Record  # the record that evaluates everything except the gradients
    # The user's gradient function. If it is None, JAX differentiates `fun` or, on the host, `fun`
    # returns the gradient itself.
    jac: Callable[..., Any] | None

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
        """Evaluate a `fun` on the host that returns the pair (value, gradient)."""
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
        """Evaluate `fun` and any constraints, with their gradients by automatic differentiation."""
        extras: list[Any] = []

        def value(x: Array) -> tuple[Array, Any]:
            found, aux = Record(has_aux=self.has_aux).of(fun, call, x)
            leaves, structure = jax.tree.flatten(aux)
            extras[:] = structure, [None if is_traced(leaf) else leaf for leaf in leaves]
            return found.value, [leaf if is_traced(leaf) else None for leaf in leaves]

        # The constraints are differentiated separately from `fun`, so that a NaN in the derivative
        # of one cannot spoil that of the other.
        def constraints(x: Array) -> tuple[Array, Any]:
            found, _ = dataclasses.replace(self.values, has_aux=False).of(lambda *_: 0, call, x)
            return found.constraints, found

        number, gradient, arrays = _differentiated("`fun`", value, x, (reverse, forward))
        found = Evaluation(number, gradient=gradient)
        (structure, others) = extras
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
    """Check the keyword `jac`, and wrap `record` in `Gradients` if it asks for a gradient."""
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
        part(x)  # lets an error that is unrelated to derivatives be raised as it is
        raise TypeError(
            f"`jac=True` needs a gradient, but JAX cannot differentiate {name}. Leave `jac` out."
        ) from error.__cause__
    return values, jax.lax.stop_gradient(rows), aux


def _as_gradient(returned: Any, x: AnyArray) -> AnyArray:
    """Flatten a gradient that the user computed, and check that it has one entry per variable."""
    gradient = as_vector("the gradient", returned, x)
    if gradient.size != x.size:
        raise ValueError(
            f"The gradient must have a number for each of the {x.size} variables, "
            f"but it has {gradient.size}."
        )
    return gradient
