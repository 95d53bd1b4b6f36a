"""The user's `fun`, traced, as a function of a flat vector and its operands."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from rpss_jax._base.jaxprs import equations, without_addresses
from rpss_jax._base.trees import AnyArray
from rpss_jax._problem.evaluation import Evaluation

# Words in the names of operations that run code from outside the trace.
_OPAQUE = ("callback", "custom_partitioning", "custom_vmap", "debug", "ffi", "pallas")
_BLOCKING_OPERATIONS = frozenset(
    {"cholesky", "eig", "eigh", "ffi_call", "geqp3", "geqrf", "hessenberg", "householder_product"}
    | {"lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


class Aux(NamedTuple):
    """The second thing that `fun` returns, with `has_aux`."""

    jaxpr: core.Jaxpr  # gives its arrays
    structure: Any
    others: tuple  # its leaves, with None in place of the arrays


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The operations of `fun`, without any data. Equal traces share one, and so its programs.

    Operands are the arrays in `fun` and `args`, then the values that `fun` closes over.
    """

    jaxpr: core.Jaxpr
    structure: Any  # of its `Evaluation`
    mapped: tuple[bool, ...]  # which operands have a leading axis of problems
    keys: tuple[Any, ...]  # for an operand that is the data of a JAX key, the key's kind
    aux: Aux | None
    keyed: bool = False  # whether its first operand is the two words of each call's own key
    has_unit: bool = False  # whether its last operand multiplies the residuals
    holds_data: bool = False  # whether some of the user's numbers could not be made operands

    def __call__(self, x: Array, operands: Sequence[AnyArray]) -> Array:
        """The value at `x` (n,), given one problem's operands."""
        return self.evaluate(x, operands).value

    def evaluate(self, x: Array, operands: Sequence[AnyArray], words: Any = None) -> Evaluation:
        operands = [words, *operands[1:]] if self.keyed and words is not None else operands
        found = self.structure.unflatten(self.apply(self.jaxpr, x, operands))
        return found.scaled(operands[-1]) if self.has_unit else found

    def apply(self, jaxpr: core.Jaxpr, x: Array, operands: Sequence[AnyArray]) -> list[Array]:
        operands = [
            operand if kind is None else jax.random.wrap_key_data(operand, impl=kind)
            for operand, kind in zip(
                operands[: len(operands) - self.has_unit], self.keys, strict=True
            )
        ]
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(x, *operands)

    def of_problem(self, operands: Sequence[AnyArray], problem: Any) -> list[AnyArray]:
        """One problem's operands, from a batch's."""
        pairs = zip(operands, self.mapped, strict=True)
        return [operand[problem] if mapped else operand for operand, mapped in pairs]

    def split(self, operands: Sequence[AnyArray]) -> tuple[tuple, tuple]:
        """Those that each problem has of its own, and the common ones. None fills the gaps."""
        pairs = list(zip(operands, self.mapped, strict=True))
        own = tuple(operand if mapped else None for operand, mapped in pairs)
        return own, tuple(None if mapped else operand for operand, mapped in pairs)

    @functools.cached_property
    def with_a_unit(self) -> "Objective":
        return dataclasses.replace(self, mapped=(*self.mapped, True), has_unit=True)

    @functools.cached_property
    def fingerprint(self) -> tuple | None:
        """Describe the operations in a way that is the same in every process.

        It is None if a program that contains them must not be stored, because they hold some of
        the user's data, or call code that the description would not show.
        """
        calls_out = any(word in name for name in self.operations for word in _OPAQUE)
        if self.holds_data or calls_out:
            return None
        kinds: list[Any] = [variable.aval for variable in self.jaxpr.invars]
        inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kinds]
        function = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, []))
        # StableHLO has every constant in full, and the jaxpr shows what only derivatives feel.
        lowered = jax.jit(function, keep_unused=True).lower(*inputs).as_text()
        text = lowered + without_addresses(str(self.jaxpr))
        digest = hashlib.sha256(text.encode()).hexdigest()
        return digest, self.structure, self.mapped, self.keyed, self.has_unit

    @functools.cached_property
    def precision(self) -> float:
        """The coarsest rounding, as an ε, in anything that is computed from the variables."""
        varying, found = {self.jaxpr.invars[0]}, [0.0]
        for equation in self.jaxpr.eqns:
            if any(isinstance(each, core.Var) and each in varying for each in equation.invars):
                varying.update(equation.outvars)
                inner = (
                    one
                    for each in core.jaxprs_in_params(equation.params)
                    for one in equations(each)
                )
                found += map(_rounding, [equation, *inner])
        return max(found)

    @functools.cached_property
    def shapes(self) -> Evaluation:
        """An evaluation of zeros."""
        kinds: list[Any] = [variable.aval for variable in self.jaxpr.outvars]
        return self.structure.unflatten(np.zeros(kind.shape, kind.dtype) for kind in kinds)

    @functools.cached_property
    def observable(self) -> bool:
        """Whether a call can leave a trace outside JAX, through a callback or a print."""
        return any(map(_is_observable, equations(self.jaxpr)))

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in equations(self.jaxpr))

    @property
    def factorizes(self) -> bool:
        """Whether it calls a library that spreads over XLA's own threads and waits for them.

        One such call for each core can deadlock, so it must be run from a single thread.
        """
        return bool(self.operations & _BLOCKING_OPERATIONS)

    @functools.cached_property
    def work(self) -> int:
        """Roughly how many numbers one call computes."""
        return _work(self.jaxpr)

    @functools.cached_property
    def largest_array(self) -> int:
        """The most elements in any array that one call computes."""
        shapes = (
            getattr(variable.aval, "shape", ())
            for equation in equations(self.jaxpr)
            for variable in equation.outvars
        )
        return max(map(math.prod, shapes), default=1)


def merged(own: tuple, common: tuple) -> tuple:
    """The operands that `Objective.split` took apart."""
    return tuple(shared if mine is None else mine for mine, shared in zip(own, common, strict=True))


def _is_observable(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    # Equinox and diffrax report errors by a callback, in a branch that `vmap` leaves a real one.
    function = getattr(equation.params.get("callback"), "callback_func", None)
    reports = str(getattr(function, "__module__", "")).startswith("equinox.")
    return ("callback" in name or name == "debug_print") and not reports


def _rounding(equation: core.JaxprEqn) -> float:
    if "mantissa_bits" in equation.params:
        return 2.0 ** -equation.params["mantissa_bits"]
    operands, results = (
        [getattr(each.aval, "dtype", np.dtype(bool)) for each in side]
        for side in (equation.invars, equation.outvars)
    )
    # A mask or a count that becomes a float is exact.
    if not any(jnp.issubdtype(dtype, jnp.floating) for dtype in operands):
        return 0.0
    floats = [dtype for dtype in results if jnp.issubdtype(dtype, jnp.floating)]
    return max((float(jnp.finfo(dtype).eps) for dtype in floats), default=0.0)


def _work(jaxpr: core.Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        # A `while` does not say how long it runs. Take it for a short integration.
        repeats = 100 if equation.primitive.name == "while" else equation.params.get("length", 1)
        total += repeats * sum(map(_work, core.jaxprs_in_params(equation.params)))
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
    return total
