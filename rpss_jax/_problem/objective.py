"""The `Objective`: the user's `fun`, traced as a function of a flat vector and its operands."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from rpss_jax._base.arrays import AnyArray, Numeric
from rpss_jax._jax import jaxprs
from rpss_jax._jax.jaxprs import Jaxpr
from rpss_jax._problem.evaluation import Evaluation

# The most elements that an array may have in one vectorized evaluation of many points.
_NUMBERS_AT_ONCE = 2**20
# The library calls that wait for XLA's own threads. See `Objective.factorizes`.
_BLOCKING_OPERATIONS = frozenset(
    {"cholesky", "eig", "eigh", "ffi_call", "geqp3", "geqrf", "hessenberg", "householder_product"}
    | {"lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


class Aux(NamedTuple):
    """The traced form of the auxiliary output that `fun` returns with `has_aux`."""

    jaxpr: Jaxpr  # computes its array leaves
    structure: PyTreeDef
    others: tuple  # its leaves, with None in place of the arrays


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The operations of `fun`, separated from its data.

    Equal traces share one `Objective`, and so its compiled programs. The data are passed as
    *operands*: first the arrays in `fun` and `args`, then the values that `fun` closes over.
    """

    jaxpr: Jaxpr
    structure: PyTreeDef  # the pytree structure of the `Evaluation` that the jaxpr's outputs form
    mapped: tuple[bool, ...]  # which operands have a leading axis of problems
    keys: tuple[Any, ...]  # for an operand that is the data of a JAX key, its PRNG implementation
    aux: Aux | None
    keyed: bool = False  # whether its first operand is the two words of each call's own key
    has_unit: bool = False  # whether its last operand multiplies the residuals
    holds_data: bool = False  # whether some of the user's numbers could not be made operands

    def __call__(self, x: Array, operands: Sequence[AnyArray]) -> Array:
        """Return the value at `x` (n,), given one problem's operands."""
        return self.evaluate(x, operands).value

    def evaluate(self, x: Array, operands: Sequence[AnyArray], words: Any = None) -> Evaluation:
        """Return the whole `Evaluation` at `x`. `words` is the key data for a noisy `fun`."""
        operands = [words, *operands[1:]] if self.keyed and words is not None else operands
        found = self.structure.unflatten(self.apply(self.jaxpr, x, operands))
        return found.scaled(operands[-1]) if self.has_unit else found

    def apply(self, jaxpr: Jaxpr, x: Array, operands: Sequence[AnyArray]) -> list[Array]:
        """Call `jaxpr`, which is this objective's or its aux's, on `x` and the operands."""
        operands = [
            operand if kind is None else jax.random.wrap_key_data(operand, impl=kind)
            for operand, kind in zip(
                operands[: len(operands) - self.has_unit], self.keys, strict=True
            )
        ]
        return jaxprs.call(jaxpr, [], x, *operands)

    def map(self, function: Callable[..., Any], *rows: Any, calls: int | None = None) -> Any:
        """Apply a `function` that calls this objective to each of the `rows`, within a trace.

        The rows are vectorized, unless the objective has side effects, which `vmap` would change.
        `calls` is the number of evaluations that `function` makes at once. If it is given, the rows
        go in groups that bound the memory.
        """
        count = len(jax.tree.leaves(rows)[0])
        at_once = count if calls is None else self.points_at_once // calls
        if count == 1:  # a single row keeps its real branches and cheap indexing
            result = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), rows))
            return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), result)
        if self.observable or at_once <= 1:
            return lax.map(lambda row: function(*row), rows)
        if at_once >= count:
            return jax.vmap(function)(*rows)
        return lax.map(lambda row: function(*row), rows, batch_size=at_once)

    @property
    def points_at_once(self) -> int:
        """The number of points that may be evaluated together without taking much memory."""
        return max(1, _NUMBERS_AT_ONCE // self.largest_array)

    @property
    def variables(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of the flat point that the objective takes."""
        return jaxprs.kinds_of(self.jaxpr.invars[:1])[0]

    def of_problem(self, operands: Sequence[AnyArray], problem: Numeric) -> list[AnyArray]:
        """Select one problem's operands from those of the batch."""
        pairs = zip(operands, self.mapped, strict=True)
        return [operand[problem] if mapped else operand for operand, mapped in pairs]

    def split(self, operands: Sequence[AnyArray]) -> tuple[tuple, tuple]:
        """Split the operands into those that differ between problems and those that all share.

        Both tuples have the full length, with None in the places of the other's operands.
        """
        pairs = list(zip(operands, self.mapped, strict=True))
        own = tuple(operand if mapped else None for operand, mapped in pairs)
        return own, tuple(None if mapped else operand for operand, mapped in pairs)

    @functools.cached_property
    def with_a_unit(self) -> "Objective":
        """This objective with one more operand, by which it multiplies the residuals."""
        return dataclasses.replace(self, mapped=(*self.mapped, True), has_unit=True)

    @functools.cached_property
    def fingerprint(self) -> tuple | None:
        """Describe the operations in a way that is the same in every process.

        It is None if a program that contains them must not be stored, because they hold some of
        the user's data, or call code that the description would not show.
        """
        digest = None if self.holds_data else jaxprs.digest(self.jaxpr)
        if digest is None:
            return None
        return digest, self.structure, self.mapped, self.keyed, self.has_unit

    @functools.cached_property
    def precision(self) -> float:
        """The largest machine epsilon of anything that is computed from the variables."""
        return jaxprs.coarsest_rounding(self.jaxpr)

    @functools.cached_property
    def shapes(self) -> Evaluation:
        """An `Evaluation` filled with zeros, which shows the shapes and dtypes of a real one."""
        kinds = jaxprs.kinds_of(self.jaxpr.outvars)
        return self.structure.unflatten(np.zeros(kind.shape, kind.dtype) for kind in kinds)

    @functools.cached_property
    def observable(self) -> bool:
        """Return whether a call has effects outside JAX, through a callback or a print."""
        return jaxprs.has_side_effects(self.jaxpr)

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of all the primitives that the objective uses."""
        return jaxprs.operation_names(self.jaxpr)

    @property
    def factorizes(self) -> bool:
        """Return whether `fun` calls a matrix factorization or a similar library routine.

        These spread over XLA's own threads and wait for them. One such call for each core can
        deadlock, so the objective must then be run from a single thread.
        """
        return bool(self.operations & _BLOCKING_OPERATIONS)

    @functools.cached_property
    def work(self) -> int:
        """A rough count of the array elements that one call computes."""
        return jaxprs.work(self.jaxpr)

    @functools.cached_property
    def largest_array(self) -> int:
        """The most elements in any array that one call computes."""
        return jaxprs.largest_array(self.jaxpr)


def merged(own: tuple, common: tuple) -> tuple:
    """Rejoin the operands that `Objective.split` took apart."""
    return tuple(shared if mine is None else mine for mine, shared in zip(own, common, strict=True))
