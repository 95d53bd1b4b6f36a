"""A replacement for `jax.vmap` that keeps the lanes on the last axis of every array.

`jax.vmap` moves its axis to the front at each broadcast. That leaves a handful of variables as the
innermost axis, which is too short for a CPU's vector units. This module interprets the jaxpr one
operation at a time and keeps the lane axis last, in intermediate arrays too. Operations that have
no rule here fall back on `jax.vmap`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from rpss_jax._jax.jaxprs import bind, interpret
from rpss_jax._jax.native import LIBRARY_ELEMENTS, passed_on
from rpss_jax._jax.xla import fusion_barrier

Shape = tuple[int, ...]

_ELEMENTWISE = frozenset(
    {"abs", "add", "and", "div", "eq", "exp", "ge", "gt", "le", "log", "lt", "max", "min", "mul"}
    | {"ne", "or", "pow", "rem", "select_n", "shift_right_logical", "sub", "xor"}
)


# A reduction over at most `_FEW_ROWS` rows, or of a large array, is unrolled into binary
# operations. That is faster than a library call, or than a short loop, around which XLA would not
# vectorize the lanes.
_FEW_ROWS = 8
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_REDUCTIONS |= {"reduce_or": lax.bitwise_or, "reduce_and": lax.bitwise_and}


def lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Vectorize `function` over the last axis of every leaf of its arguments and results.

    Unlike with `jax.vmap`, a branch that no lane takes is not run.
    """

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        mapper = _Mapper(leaves[0].shape[-1])
        one = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments
        )
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        results = zip(mapper.evaluate(closed, leaves), closed.out_avals, strict=True)
        spread = [mapper.spread(result, kind.shape) for result, kind in results]
        return jax.tree.unflatten(jax.tree.structure(shapes), spread)

    return mapped


def to_last(tree: Any) -> Any:
    """Move the first axis of every leaf to the end."""
    return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), tree)


def to_first(tree: Any) -> Any:
    """Move the last axis of every leaf to the front."""
    return jax.tree.map(lambda leaf: leaf.transpose(leaf.ndim - 1, *range(leaf.ndim - 1)), tree)


@dataclasses.dataclass(frozen=True)
class _Mapper:
    """An interpreter that evaluates one lane's jaxpr for many lanes at once.

    A value has a lane axis if it has one axis more than its variable in the jaxpr. Otherwise all
    lanes share it.
    """

    lanes: int

    def evaluate(self, closed: core.ClosedJaxpr, arguments: Sequence[Array]) -> list[Array]:
        """Evaluate a jaxpr on `arguments`, each of which may or may not have a lane axis."""
        factors: dict[int, list] = {}  # the operands of each product, by the id of its result

        def apply(equation: core.JaxprEqn, operands: list[Array]) -> Any:
            name = equation.primitive.name
            if name == "reduce_sum" and id(equation.invars[0]) in factors:
                return self._sum_of_products(equation, factors[id(equation.invars[0])])
            if name == "mul" and self._is_large_product(equation, operands):
                factors[id(equation.outvars[0])] = operands
            return self._apply(equation, operands)

        return interpret(closed.jaxpr, closed.consts, arguments, apply)

    def spread(self, value: Array, shape: Shape, onto: Shape | None = None) -> Array:
        """Broadcast `value` to `(*onto, lanes)`.

        `shape` is the shape of the value in one lane, and is the default for `onto`.
        """
        onto = shape if onto is None else onto
        if jnp.shape(value) == (*onto, self.lanes):
            return value
        axes = [*range(len(shape)), len(onto)][: jnp.ndim(value)]
        return lax.broadcast_in_dim(value, (*onto, self.lanes), axes)

    def _is_large_product(self, equation: Any, operands: list[Array]) -> bool:
        """Return whether an elementwise product is large, and both its factors have a lane axis."""
        shape = equation.outvars[0].aval.shape
        has_lanes = all(jnp.ndim(each) > len(shape) for each in operands)
        return has_lanes and math.prod(shape) * self.lanes >= LIBRARY_ELEMENTS

    def _sum_of_products(self, equation: core.JaxprEqn, factors: list[Array]) -> Array:
        """Sum a product term by term, so that the whole product is never in memory."""
        axes = equation.params["axes"]
        if len(axes) > 1 or factors[0].shape[axes[0]] != factors[1].shape[axes[0]]:
            return self._apply(equation, [factors[0] * factors[1]])
        left, right = (jnp.unstack(each, axis=axes[0]) for each in factors)
        return fusion_barrier(functools.reduce(lax.add, map(lax.mul, left, right)))

    def _apply(self, equation: Any, operands: list[Array]) -> Any:
        """Apply one operation to all lanes, keeping the lane axis last."""
        name = equation.primitive.name
        parameters = equation.params
        pairs = [(each, at.aval.shape) for each, at in zip(operands, equation.invars, strict=True)]
        in_axes = [-1 if jnp.ndim(each) > len(shape) else None for each, shape in pairs]
        if name == "jit":
            return self.evaluate(parameters["jaxpr"], operands)
        if -1 not in in_axes:
            return bind(equation, *operands)
        if name == "cond":
            return self._branch(parameters["branches"], operands[0], operands[1:])

        result = equation.outvars[0].aval.shape
        if name in _ELEMENTWISE:
            return bind(equation, *(self.spread(*pair, result) for pair in pairs))
        if name == "concatenate":
            return bind(equation, *(self.spread(*pair) for pair in pairs))
        if name == "broadcast_in_dim":
            axes = (*parameters["broadcast_dimensions"], len(result))
            return lax.broadcast_in_dim(operands[0], (*result, self.lanes), axes)
        if name == "reshape" and parameters["dimensions"] is None:
            return lax.reshape(operands[0], (*result, self.lanes))
        if name in _REDUCTIONS and len(parameters["axes"]) == 1:
            (axis,) = parameters["axes"]
            (operand,) = operands
            if 0 < operand.shape[axis] <= _FEW_ROWS or operand.size >= LIBRARY_ELEMENTS:
                rows = jnp.unstack(operand, axis=axis)
                return fusion_barrier(functools.reduce(_REDUCTIONS[name], rows))
        return jax.vmap(functools.partial(bind, equation), in_axes, out_axes=-1)(*operands)

    def _branch(self, branches: Sequence[Any], index: Array, operands: list[Array]) -> list[Array]:
        """Evaluate a `cond` whose branch `index` may differ between lanes.

        Each branch in turn overwrites the results that it changes, in the lanes that take it. A
        branch that no lane takes is skipped.
        """
        kinds = branches[0].out_avals
        passing = [passed_on(branch.jaxpr, operands) for branch in branches]
        unchanged = [
            next(
                (value for value in values if value is not None), jnp.zeros(kind.shape, kind.dtype)
            )
            for kind, *values in zip(kinds, *passing, strict=True)
        ]
        results = [
            self.spread(value, kind.shape) for value, kind in zip(unchanged, kinds, strict=True)
        ]
        for number, (branch, passed) in enumerate(zip(branches, passing, strict=True)):
            taken = self.spread(index == number, ())
            changed = [at for at, value in enumerate(passed) if value is not unchanged[at]]

            def write(old: dict[int, Array], branch: Any = branch, taken: Array = taken) -> dict:
                # No earlier branch wrote to these lanes, so they can be read from its results.
                # Then the operands need not be kept, and the work is done in place.
                latest = {id(unchanged[at]): old.get(at, each) for at, each in enumerate(results)}
                new = self.evaluate(branch, [latest.get(id(each), each) for each in operands])
                return {
                    at: lax.select(
                        self.spread(taken, (), kinds[at].shape),
                        self.spread(new[at], kinds[at].shape),
                        value,
                    )
                    for at, value in old.items()
                }

            old = {at: results[at] for at in changed}
            written = _when(taken.any(), write, old) if old else old
            results[:] = [written.get(at, value) for at, value in enumerate(results)]
        return results


def _when(condition: Array, change: Callable[[Any], Any], tree: Any) -> Any:
    """Return `change(tree)` if `condition` holds, and otherwise `tree`.

    This is a loop that runs at most once, because XLA copies less for that than for a `cond`.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), change(carry[1])),
        (condition, tree),
    )[1]
