"""The record of `jac`: a value with its gradient, and the constraints with theirs."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from rpss_jax._base.derivatives import NoDerivative, WithAux, first_that_works, forward, reverse
from rpss_jax._base.trees import AnyArray, is_traced
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.records import Call, Record, as_vector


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
