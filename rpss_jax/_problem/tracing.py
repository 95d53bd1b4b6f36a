"""Tracing of the user's `fun` into an `Objective`.

`fun` is traced at every call, so changes to what it closes over take effect. If the trace has the
same operations as an earlier one, the earlier `Objective` is reused, and with it its compiled
programs.
"""

import contextlib
import contextvars
import functools
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh

from rpss_jax._base.arrays import AnyArray, flatten, setting
from rpss_jax._base.caches import Cache
from rpss_jax._base.warn import warn
from rpss_jax._jax import interfaces
from rpss_jax._jax.lifting import Lifted, lift
from rpss_jax._jax.likeness import Alike
from rpss_jax._problem import seeds
from rpss_jax._problem.arguments import CURE, Arguments, is_narrowed, names_of, warn_if_spoilt
from rpss_jax._problem.layout import Layout, is_numeric
from rpss_jax._problem.objective import Aux, Objective
from rpss_jax._problem.options import Options
from rpss_jax._problem.reachable import arrays_read_by
from rpss_jax._problem.records import Record
from rpss_jax._problem.seeds import is_key

# How a printed jaxpr shows the precision that `in_full` sets.
_FULL = r"precision=\(Precision\.HIGHEST, Precision\.HIGHEST\)"


def in_full() -> contextlib.AbstractContextManager:
    """Return a context that gives matrix products and convolutions in `fun` full precision.

    By default a GPU keeps about three digits of their float32 factors, and a TPU about two, whereas
    the search takes differences of values that it assumes to have seven. A precision that the user
    has set is respected.
    """
    return jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")


def unmarked(printed: str) -> str:
    """Remove the precision that `in_full` sets from a printed jaxpr.

    The result is the text from which older checkpoints computed their signature.
    """
    printed = re.sub(rf"(padding=.*\n *){_FULL}", r"\1precision=None", printed)
    return re.sub(rf"\n *{_FULL}", "", printed)


# The substitutes that `using` has set, by the id of the array that each replaces.
_by_identity = contextvars.ContextVar[dict[int, Any] | None]("stand-ins", default=None)


@contextlib.contextmanager
def using(outer: Sequence[Any], inner: Sequence[Any]) -> Iterator[None]:
    """Substitute each `inner` array for its `outer` one among the data that `fun` closes over.

    This is needed when `fun` is traced inside our own `shard_map`, where JAX refuses any operation
    on an explicitly sharded array from outside. So `fun` is traced without the mesh, and each such
    array is replaced by a copy that was passed into the `shard_map`.
    """
    token = _by_identity.set(dict(zip(map(id, outer), inner, strict=True)))
    try:
        yield
    finally:
        _by_identity.reset(token)


def are_in_use() -> bool:
    """Return whether the caller is inside a `using` context."""
    return _by_identity.get() is not None


def of(datum: Any) -> Any:
    """Return the substitute that `using` has set for `datum`, or else `datum` itself."""
    return (_by_identity.get() or {}).get(id(datum), datum)


# The errors that JAX raises when a function needs the concrete value of a traced array.
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_NO_MESH = AbstractMesh((), ())
_ADVICE = "Write it with `jax.numpy`, or pass `host=True` to call it as plain Python."
# The options of JAX that affect a trace, without their prefix "jax_".
_SETTINGS = ["enable_x64", "default_matmul_precision", "default_prng_impl"]
_SETTINGS += ["numpy_dtype_promotion", "numpy_rank_promotion", "threefry_partitionable"]

_objectives = Cache("objectives")


class _Kind(NamedTuple):
    """The abstract type of an array in one problem, and whether it has an axis of problems."""

    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool
    mapped: bool


class _Setting(NamedTuple):
    """Everything that determines a trace, other than `fun` and the non-array leaves of `args`."""

    kinds: tuple[_Kind, ...]
    layout: Layout
    mesh: AbstractMesh
    has_aux: bool
    keyed: bool  # whether each call of `fun` gets a fresh random key
    differentiable: bool  # whether custom derivative rules must be kept
    modes: tuple  # the values of `_SETTINGS`


def trace_objective(
    fun: Callable[..., Any], layout: Layout, given: Arguments, options: Options, transformed: bool
) -> tuple[Objective, tuple[AnyArray, ...]]:
    """Trace `fun`, and return its `Objective` with the operands to call it on.

    Args:
        fun: The user's function.
        layout: The layout of the variables.
        given: The extra arguments of `fun`.
        options: The keywords of the call.
        transformed: Whether the call is under `jit`, `vmap` or `grad`, so that derivatives of `fun`
            may be needed.

    Returns:
        The objective, and its operands: the arrays in `fun` and `args`, then the values that `fun`
        closes over.
    """
    # `fun` may be a pytree itself, such as an Equinox module or `jax.tree_util.Partial`.
    keyed = options.noisy and any(map(seeds.takes_key, (fun, *options.record.functions)))
    own, structure = flatten((seeds.ANY_WORDS if keyed else None, fun))
    leaves = own + given.leaves
    mapped = [False] * len(own) + given.mapped
    arrays = [pair for pair in zip(leaves, mapped, strict=True) if is_numeric(pair[0])]
    how = _Setting(
        kinds=tuple(_kind(*pair) for pair in arrays),
        layout=layout,
        mesh=_mesh_to_trace_under(options.mesh),
        has_aux=bool(options.has_aux),
        keyed=keyed,
        differentiable=transformed or bool(options.polish),
        modes=tuple(setting(f"jax_{name}") for name in _SETTINGS),
    )
    objective, data = _trace(structure, given.structure, leaves, how, options.record)
    data = _with_current_values(data, objective, (fun, options.args, *options.record.functions))
    for index, leaf in enumerate(given.leaves):
        if is_narrowed(leaf):
            warn_if_spoilt(functools.partial(_name, given, index), leaf)
    operands = (_as_operand(leaf, kind) for (leaf, _), kind in zip(arrays, how.kinds, strict=True))
    return objective, (*operands, *(_as_operand(each, each) for each in data))


def _mesh_to_trace_under(given: Any = None) -> AbstractMesh:
    """Return the mesh to trace `fun` under: the current one, or none for a sharded search.

    A trace records the mesh that it was made under, and a sharded search runs under its own.
    """
    is_sharded = given is not None or are_in_use()
    return _NO_MESH if is_sharded else jax.sharding.get_abstract_mesh()


def _name(given: Arguments, index: int) -> str:
    """Return the name by which a message refers to the leaf of `args` at `index`."""
    return names_of(given.args)[index]


def _kind(leaf: Any, mapped: bool) -> _Kind:
    """Return the abstract type of a leaf, without its leading axis if it is `mapped`."""
    if type(leaf) is np.ndarray and leaf.dtype.kind == "f":  # as below, but quicker
        return _Kind(leaf.shape[mapped:], jax.dtypes.canonicalize_dtype(leaf.dtype), False, mapped)
    try:
        kind = jax.typeof(leaf)
    except (TypeError, OverflowError) as error:
        cure = CURE if isinstance(error, OverflowError) else _ADVICE
        raise TypeError(f"`args` holds a value that JAX cannot take ({error}). {cure}") from None
    return _Kind(kind.shape[mapped:], kind.dtype, kind.weak_type, mapped)


def _shaped(kind: _Kind) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _as_operand(value: Any, kind: Any) -> AnyArray:
    """Convert a value to an array that a program can take. A JAX key becomes its raw data."""
    if isinstance(value, jax.Array):
        value = of(value)
        return jax.random.key_data(value) if is_key(value) else value
    # An array keeps its dtype until it is used, so that a large one is not copied whole.
    return value if type(value) is np.ndarray else np.array(value, kind.dtype)


def _trace(
    of_fun: Any, of_args: Any, leaves: list, how: _Setting, record: Record
) -> tuple[Objective, list]:
    """Trace `fun`, and return its cached or new objective with the data that it closed over.

    `of_fun` and `of_args` are the pytree structures of (key words, `fun`) and of `args`. `leaves`
    holds the leaves of both, in that order.
    """
    outputs: list[Any] = []

    def flat_fun(x: Array, *arrays: Array) -> list[Array]:
        remaining = iter(arrays)
        count = of_fun.num_leaves
        traced = [next(remaining) if is_numeric(leaf) else leaf for leaf in leaves]
        (words, fun) = of_fun.unflatten(traced[:count])
        args = of_args.unflatten(traced[count:])

        def call(function: Callable[..., Any], x: Array) -> Any:
            return seeds.call(function, (how.layout.unflatten(x), *args), words)

        evaluation, aux = record.of(fun, call, x)
        parts, structure = flatten(evaluation)
        extras, of_aux = flatten(aux)
        others = tuple(None if is_numeric(leaf) else leaf for leaf in extras)
        outputs[:] = structure, of_aux, others
        return parts + [jnp.asarray(leaf) for leaf in extras if is_numeric(leaf)]

    x = jax.ShapeDtypeStruct((how.layout.size,), how.layout.dtype)
    shapes = list(map(_shaped, how.kinds))
    with jax.sharding.use_abstract_mesh(how.mesh):
        closed = _jaxpr_of(flat_fun, x, *shapes)
        owner = of_fun, of_args, Alike(tuple(leaf for leaf in leaves if not is_numeric(leaf)))
        lifted = lift(closed, owner if how.differentiable else None)
        # The same operations serve any layout, and any call that needs no custom derivative.
        key = (
            lifted.key,
            how.kinds,
            how.mesh,
            how.modes,
            how.has_aux,
            how.keyed,
            Alike(tuple(outputs)),
        )
        build = functools.partial(_rebuilt, lifted, [x, *shapes], how, *outputs)
        objective = _objectives.get(key, build)
    return objective, lifted.data


def _with_current_values(data: list, objective: Objective, roots: tuple) -> list:
    """Replace JAX's copy of each NumPy array among the `data` by the array that it was made from.

    While another trace holds such a copy, JAX goes on using it, even though the array was changed
    in place. That may be a jitted function, the body of a `scan`, or a kept exception.
    """
    if not (objective.holds_data or any(np.ndim(each) for each in data)):
        return data
    for array in arrays_read_by(*roots):
        # JAX refers weakly to each array that it has copied, so no weak reference means no copy.
        is_plain = array.dtype.kind in "fiuc" and array.dtype.isnative
        if not (is_plain and weakref.getweakrefcount(array)):
            continue
        copy = interfaces.traced_copy(array)
        if np.may_share_memory(copy, array):
            continue
        with np.errstate(over="ignore"):
            present = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        is_alike = (copy.dtype, copy.shape) == (present.dtype, present.shape)
        if is_alike and np.array_equal(copy, present, equal_nan=True):
            continue
        is_read = any(each is copy for each in data)
        if is_alike:
            data = [present if each is copy else each for each in data]
        if objective.holds_data or (is_read and not is_alike):
            warn(
                f"`fun` reads a NumPy array that JAX holds as {copy.dtype}{list(copy.shape)}, as "
                "it was in an earlier trace that is still alive. Give `fun` a copy of the array."
            )
    return data


def _jaxpr_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace `function` at full precision, with advice in the error if JAX cannot trace it."""
    errors: list[Exception] = []

    def guarded(*arrays: Array) -> Any:
        try:
            return function(*arrays)
        except Exception as error:
            # It is raised again below. JAX never frees a trace that an error ends, nor its data.
            errors.append(error)
            return []

    with in_full():
        closed = jax.make_jaxpr(guarded)(*arguments)
    if errors and _is_untraceable(errors[0]):
        raise TypeError(f"JAX cannot trace `fun`. {_ADVICE}") from errors.pop()
    if errors:
        raise errors.pop()
    return closed


def shape_of(fun: Callable[..., Any], layout: Layout, data: Any) -> tuple[int, ...]:
    """Return the shape of the array that `fun(variables, data)` returns, by tracing it."""
    leaves, structure = flatten(data)

    def flat_fun(x: Array, *arrays: Array) -> Array:
        remaining = iter(arrays)
        traced = [next(remaining) if is_numeric(leaf) else leaf for leaf in leaves]
        return jnp.asarray(fun(layout.unflatten(x), structure.unflatten(traced)))

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    shapes = [_shaped(_kind(leaf, False)) for leaf in leaves if is_numeric(leaf)]
    with jax.sharding.use_abstract_mesh(_mesh_to_trace_under()):
        return _jaxpr_of(flat_fun, x, *shapes).out_avals[0].shape


def _rebuilt(
    lifted: Lifted, inputs: list, how: _Setting, structure: Any, of_aux: Any, others: tuple
) -> Objective:
    """Build an `Objective` from a lifted trace, with separate jaxprs for the evaluation and aux."""
    kinds = [jax.typeof(each) for each in lifted.data]
    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
    whole = jax.make_jaxpr(lifted)(inputs, shapes).jaxpr
    searched = [at < structure.num_leaves for at in range(len(whole.outvars))]

    def part(used: list[bool]) -> Any:
        return interfaces.without_dead_code(whole, used, keeps_inputs=True)[0]

    return Objective(
        part(searched),
        structure,
        mapped=tuple(kind.mapped for kind in how.kinds) + (False,) * len(kinds),
        keys=tuple(_key_kind(variable.aval) for variable in whole.invars[1:]),
        aux=Aux(part([not each for each in searched]), of_aux, others) if how.has_aux else None,
        keyed=how.keyed,
        holds_data=lifted.holds_data,
    )


def _is_untraceable(error: BaseException) -> bool:
    """Return whether `error` means that `fun` does something that JAX cannot trace."""
    # NumPy wraps JAX's error in its own, and JAX has no class for an assignment to `x`.
    return (
        isinstance(error, _UNTRACEABLE)
        or isinstance(error.__cause__, _UNTRACEABLE)
        or "JAX arrays are immutable" in str(error)
    )


def _key_kind(kind: Any) -> Any:
    """Return the PRNG implementation of an abstract value that is a JAX key, or else None."""
    if not jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return None
    found = []
    jax.eval_shape(lambda key: found.append(jax.random.key_impl(key)), kind)
    return found[0]
