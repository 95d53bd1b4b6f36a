"""`Solver`, the protocol that every method implements, and its public ask-and-tell interface."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from rpss_jax._base import modes, random
from rpss_jax._base.arrays import Flag, Integer, Points, PyTree, Seed, Vector, array_module, select
from rpss_jax._base.hooks import Hooks, default_platform, hooks_for
from rpss_jax._problem import seeds
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.options import Checks, Options
from rpss_jax._problem.records import as_constraints
from rpss_jax._problem.region import is_count, read_region
from rpss_jax._problem.seeds import read_seed
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.lane import (
    NEED_BEGIN,
    NEED_REGROUP,
    NEED_RESTART,
    NEED_VALUES,
    Kept,
    Lane,
    Outlook,
    Start,
    ask_lane,
    code,
    new_lane,
    tell_lane,
)
from rpss_jax._solvers.starts import place_start
from rpss_jax._solvers.tolerances import value_margin
from rpss_jax._status import Status

MANY_VARIABLES = 100  # above this many variables, a method may switch to one that scales better


class Traits(NamedTuple):
    """The static features of a problem that go beyond a plain search in a box."""

    inequalities: int = 0  # the number of inequality constraints
    equalities: int = 0  # the number of equality constraints
    whole: tuple[bool, ...] = ()  # whether each variable is an integer; empty if none is
    log: bool = False  # whether any variable is searched in its logarithm
    noisy: bool = False
    gradient: int = 0  # the length of the gradient; 0 if evaluations have none
    has_jacobian: bool = False  # whether evaluations also have the constraints' gradients
    many: int = 0  # the number of variables if it is above `MANY_VARIABLES`, or else 0

    @classmethod
    def of(cls, shapes: Evaluation, space: Space, noisy: bool) -> "Traits":
        """Return a problem's traits. `shapes` is any evaluation of one point, for its shapes."""
        counts = [
            0 if each is None else len(each) for each in (shapes.inequalities, shapes.equalities)
        ]
        coding = space.coding
        whole = coding.whole if coding and any(coding.whole) else ()
        log = bool(coding and any(coding.log))
        gradient = 0 if shapes.gradient is None else len(shapes.gradient)
        size = space.lower.shape[-1]
        has_jacobian = shapes.constraint_gradients is not None
        many = size if size > MANY_VARIABLES else 0
        return cls(counts[0], counts[1], whole, log, bool(noisy), gradient, has_jacobian, many)

    @property
    def is_constrained(self) -> bool:
        return self.inequalities + self.equalities > 0

    @property
    def without_gradients(self) -> "Traits":
        return self._replace(gradient=0, has_jacobian=False)

    @property
    def is_equality(self) -> np.ndarray:
        """Return a mask of the equalities among the constraints. They follow the inequalities."""
        return np.repeat([False, True], [self.inequalities, self.equalities])

    @property
    def keywords(self) -> list[str]:
        """Return the names of the keyword arguments with which the user asked for these traits."""
        names = "inequalities", "equalities", "integrality", "log", "noisy", "jac"
        return [name for name, trait in zip(names, self, strict=False) if trait]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """The state of one start between calls of `ask` and `tell`.

    It is a pytree, so JAX's loops can carry it.

    >>> import rpss_jax as rpss
    >>> state = rpss.PSS().init([1.0, 2.0])
    >>> print(state.best_x, state.best_fun)
    [1. 2.] inf
    """

    _lane: Lane
    _space: Space
    _points: Array
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _traits: Traits = dataclasses.field(default=Traits(), metadata={"static": True})

    @property
    def best_x(self) -> PyTree:
        """The best point so far, shaped like `x0`."""
        return self._layout.unflatten(self._lane.best_x)

    @property
    def best_fun(self) -> Array:
        """The value at `best_x`. It is +inf while no point is feasible."""
        return self._lane.best_fun

    @property
    def violation(self) -> Array | None:
        """The largest constraint violation at `best_x`, or None if there are no constraints."""
        if not self._traits.is_constrained:
            return None
        return feasibility.violation(self._lane.values, self._traits.is_equality)

    @property
    def status(self) -> Array:
        """The status, which is `Status.RUNNING` until the method ends.

        After that, `ask` repeats the best point.
        """
        status = self._lane.status
        if not self._traits.is_constrained:
            return status
        lacks = (status != code(Status.RUNNING)) & (self.best_fun == jnp.inf)
        return jnp.where(lacks & jnp.isfinite(self.violation), code(Status.INFEASIBLE), status)  # type: ignore[arg-type]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Solver(abc.ABC):  # noqa: B024, since a subclass may define either of two sets of methods
    """A method and its settings. Subclasses become frozen dataclasses and pytrees.

    Numeric settings are leaves, so `vmap` can sweep them, and a new value causes no recompilation.
    A setting that decides a shape does cause one, and must be marked with
    `dataclasses.field(metadata={"static": True})`.

    To run a method step by step, use `init`, `ask` and `tell`. To write a new one, define `begin`,
    `propose`, `update` and `has_converged` as pure functions for one start.

    >>> import rpss_jax as rpss
    >>> isinstance(rpss.RPSS(candidates=4), rpss.Solver)
    True
    """

    def __init_subclass__(cls) -> None:
        """Make the subclass a frozen, keyword-only dataclass, and register it as a pytree."""
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, kw_only=True)(cls))  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        numeric = [field.name for field in fields if field.name not in static]

        def flatten(solver: Solver) -> tuple[list, tuple]:
            settings = vars(solver)
            leaves = [_as_leaf(settings[name]) for name in numeric]
            return leaves, tuple([settings[name] for name in static])

        def flatten_with_keys(solver: Solver) -> tuple[list, tuple]:
            leaves, fixed = flatten(solver)
            return list(zip(map(jax.tree_util.GetAttrKey, numeric), leaves, strict=True)), fixed

        def unflatten(fixed: tuple, leaves: Any) -> Solver:
            # JAX puts placeholders in the leaves, which `__post_init__` must not check.
            solver = object.__new__(cls)
            vars(solver).update(zip(static + numeric, (*fixed, *leaves), strict=True))
            return solver

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def init(
        self,
        x0: PyTree = None,
        *,
        seed: Seed = 0,
        lower: PyTree = None,
        upper: PyTree = None,
        scale: PyTree = None,
        xtol: PyTree = None,
        ftol: PyTree = None,
        inequalities: Any = None,
        equalities: Any = None,
        ctol: PyTree = None,
        integrality: PyTree = None,
        log: PyTree = None,
        noisy: bool = False,
    ) -> State:
        """Return the initial state of one start, for use with `ask` and `tell`.

        The arguments mean what they do in `minimize`, except for the constraints.

        Args:
            x0: The starting point: an array, or a pytree of arrays. Without it, the start is drawn
                within the bounds.
            seed: The seed of the method's random numbers.
            lower: The lower bounds.
            upper: The upper bounds.
            scale: Each variable's typical step.
            xtol: The relative tolerance on the variables.
            ftol: The relative tolerance on the value.
            inequalities: How many inequality values `tell` will be given for each point. Give a
                count, or a function of `x` alone, which is called once to count them.
            equalities: The number of equality values, given in the same way.
            ctol: The largest constraint violation that counts as feasible.
            integrality: Which variables are integers.
            log: Which variables are searched in their logarithm.
            noisy: Whether the values have heavy random noise.

        Returns:
            A `State` in which no point has been evaluated yet.
        """
        box = {"lower": lower, "upper": upper, "integrality": integrality, "log": log}
        options = Options(x0=x0, scale=scale, xtol=xtol, ftol=ftol, ctol=ctol, noisy=noisy, **box)
        with modes.ordinary():
            layout, region = read_region(options, {}, Checks())
            x = region.points[0, 0]
            given = {"inequalities": inequalities, "equalities": equalities}
            shapes = {name: _blank(name, each, layout, x) for name, each in given.items()}
            traits = Traits.of(Evaluation(x[0], **shapes), region.space, noisy)
            return _init(self, region, read_seed(seed), layout, x0 is not None, traits)

    def ask(self, state: State) -> PyTree:
        """Return the points to evaluate next.

        Args:
            state: The state from `init`, `tell` or `step`.

        Returns:
            The points, shaped like `x0` with a leading axis of candidates.
        """
        return state._layout.unflatten(state._points)

    def tell(
        self, state: State, values: Any, *, inequalities: Any = None, equalities: Any = None
    ) -> State:
        """Advance the method with the results at the points that `ask` returned.

        Args:
            state: The state that was given to `ask`.
            values: The objective's value at each point. NaN counts as +inf.
            inequalities: The inequality constraints' values, with a leading axis of points. They
                are required if `init` declared any.
            equalities: The equality constraints' values, given in the same way.

        Returns:
            The next `State`.
        """
        traits = state._traits
        told = Evaluation(self._for_each_point("values", values, 1))
        if traits.is_constrained or inequalities is not None or equalities is not None:
            told = told._replace(
                inequalities=self._for_each_point(
                    "inequalities", inequalities, traits.inequalities
                ),
                equalities=self._for_each_point("equalities", equalities, traits.equalities),
            )
        with modes.ordinary():
            return _tell(hooks_for(default_platform()), self, state, told)

    def step(
        self,
        fun: Any,
        state: State,
        *args: PyTree,
        inequalities: Any = None,
        equalities: Any = None,
    ) -> State:
        """Ask for points, evaluate them through `vmap`, and tell the results.

        Args:
            fun: The objective, called as `fun(x, *args)`.
            state: The state from `init`, `tell` or `step`.
            *args: Further arguments for `fun` and the constraints.
            inequalities: The function of the inequality constraints, called like `fun`.
            equalities: The function of the equality constraints, called like `fun`.

        Returns:
            The next `State`.
        """
        words = None
        if state._traits.noisy:
            words = random.counted_words(random.fold_in(state._lane.key, 0), 0, self._width)

        def at_all(function: Any) -> Any:
            def at(x: PyTree, words: Any) -> Any:
                return seeds.call(function, (x, *args), words)

            return None if function is None else jax.vmap(at)(self.ask(state), words)

        return self.tell(
            state, at_all(fun), inequalities=at_all(inequalities), equalities=at_all(equalities)
        )

    def _for_each_point(self, name: str, given: Any, count: int) -> Any:
        """Check that `given` has `count` numbers for each point, and return it as one array.

        Constraints may be a pytree of arrays with a leading axis of points, and are returned with
        the shape (width, count). The objective's values keep their shape.
        """
        if not isinstance(given, jax.Array | np.ndarray):
            leaves = jax.tree.leaves(given)
            if (
                name != "values"
                and leaves
                and all(np.ndim(leaf) and len(leaf) == self._width for leaf in leaves)
            ):
                given = jnp.concatenate([leaf.reshape(self._width, -1) for leaf in leaves], axis=1)
            given = jnp.asarray(() if given is None else given)
        if given.size != self._width * count:
            numbers = "one number" if count == 1 else f"{count} numbers"
            raise ValueError(
                f"`{name}` must hold {numbers} for each of the "
                f"{self._width} points, but its shape is {given.shape}."
                + " `init` is told how many there are."
                * (name != "values")
            )
        return given if name == "values" else given.reshape(self._width, count)

    # The public protocol, which is all that a method from outside the package needs.

    points_per_step = 1
    """How many points `propose` returns. A subclass may set it, or make it a property."""

    def begin(self, x: Array, space: Space) -> Any:
        """Return the method's state for one start: any pytree of arrays.

        Args:
            x: The first point (n,), as a flat vector. It has not been evaluated.
            space: The box, with the arrays `lower` and `upper` (n,) and each variable's typical
                step, `scale` (n,).

        Returns:
            The state that `propose` and `update` will be given.
        """
        raise NotImplementedError(f"`{type(self).__name__}` must define `begin`.")

    def propose(self, state: PyTree, space: Space) -> Array:
        """Return the points to evaluate next.

        Args:
            state: The method's state, from `begin` or `update`.
            space: The box and the typical steps, as in `begin`.

        Returns:
            The points (`points_per_step`, n). They are clipped to the box before evaluation.
        """
        raise NotImplementedError(f"`{type(self).__name__}` must define `propose`.")

    def update(self, state: PyTree, points: Array, values: Array, space: Space) -> Any:
        """Return the method's next state, given the values at the points that it proposed.

        Args:
            state: The state that was given to `propose`.
            points: The points (`points_per_step`, n), after clipping to the box.
            values: The value at each point. A value that was NaN, or for which no budget was left,
                is given as +inf.
            space: The box and the typical steps, as in `begin`.

        Returns:
            A state with the same structure, shapes and dtypes.
        """
        raise NotImplementedError(f"`{type(self).__name__}` must define `update`.")

    def has_converged(self, state: PyTree) -> Array | bool:
        """Return whether the start is at a minimum.

        Args:
            state: The method's state, from `update`.

        Returns:
            A boolean scalar. The default is False, so the method spends the whole budget.
        """
        return False

    def predicted_reduction(self, state: PyTree) -> Array | float:
        """Return how much lower the method expects to get, so that restarts can give up early.

        Args:
            state: The method's state, from `begin` or `update`.

        Returns:
            A scalar in the units of the objective. The default is +inf, which means unknown.
        """
        return np.inf

    # The loop calls the methods below, for one lane. The package's own solvers override these
    # instead of the public protocol.

    @property
    def _width(self) -> int:
        """Return how many points a tick asks for."""
        return self.points_per_step

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Any:
        """Return the `search` of a lane that starts at `x`. `persist` says that a target is set."""
        return self.begin(x, space)

    def _propose(self, lane: Lane, space: Space) -> Points:
        """Return this tick's points (width, n), in the user's variables: see `Space.to_user`."""
        return jax.vmap(space.clip)(self.propose(lane.search, space))

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        """Return the lane after the evaluations in `told`, which its best point already reflects.

        A lane that does not need values must come back unchanged. That is left to the method,
        because a `select` over the whole simplex would make a tick O(n²).
        """
        assert told.points is not None
        live = lane.need == NEED_VALUES
        state = self.update(lane.search, told.points, told.value, space)
        lane = lane._replace(
            search=select(live, state, lane.search),
            iterations=lane.iterations + live.astype(np.int32),
        )
        return lane.finish(live & self.has_converged(state), code(Status.CONVERGED))

    @property
    def _is_public(self) -> bool:
        """Return whether the method is written to the public protocol.

        One that overrides `_absorb` is not, and may use the public names for something else.
        """
        return type(self)._absorb is Solver._absorb

    @property
    def _regroups(self) -> bool:
        """Return whether a lane may ask for `NEED_REGROUP`."""
        return False

    @property
    def _restarts(self) -> bool:
        """Return whether a lane may ask for `NEED_RESTART`."""
        return False

    @property
    def _shares(self) -> bool:
        """Return whether the starts of a team learn each other's best point."""
        return False

    @property
    def _begins_again(self) -> bool:
        """Return whether a regroup may ask for `NEED_BEGIN`."""
        return False

    def _for(self, traits: Traits) -> "Solver":
        """Return this method, or the solver that does its work on a problem with these `traits`."""
        return self._adapted(traits) if traits.keywords else self

    def _adapted(self, traits: Traits) -> "Solver":
        """Return the solver for a problem that is not a plain search. By default, refuse it."""
        raise ValueError(
            f"`{traits.keywords[0]}` cannot go with `{type(self).__name__}`. "
            'Use `method="rpss"` or `"pss"`.'
        )

    def _stages(self, traits: Traits) -> "tuple[Solver, ...]":
        """Return the solvers to run in turn. Each takes the starts on which the last stalled."""
        return (self._for(traits),)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        """Return a report of this local search's progress, for a solver that runs it."""
        value = lane.best_fun
        reduction = self.predicted_reduction(lane.search) if self._is_public else np.inf
        return Outlook(
            value,
            jnp.asarray(reduction, value.dtype),
            value_margin(value, space),
            jnp.asarray(False),
        )

    def _set_out(self, lane: Lane, start: Start, space: Space) -> Lane:
        """Begin a new `lane` as one of many restarts. An override can make use of `start`."""
        return begin_lane(self, lane, space, jnp.asarray(False))

    @property
    def _kept(self) -> Kept:
        """Return the lengths of the optional fields that this method keeps in its lanes."""
        return Kept()

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        """Return how many of this tick's points must be evaluated, or None for all of them."""
        return None

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        """Serve `NEED_REGROUP`, if `_regroups`. It is applied only to lanes that need it."""
        return lane

    def _restart(self, lane: Lane, space: Space) -> Lane:
        """Serve `NEED_RESTART`, if `_restarts`. It is applied only to lanes that need it."""
        return lane

    def _ticks_per_regroup(self, size: int) -> int:
        """Return how many ticks the loop should run between regroups, for `size` variables."""
        return -(-size // self._width) + 2

    def _require(self, name: str, holds: Callable[[Any], Any], wanted: str) -> None:
        """Raise a `ValueError` unless the predicate `holds` is true of the setting `name`.

        `wanted` describes a valid value. An array must be valid throughout, and a traced value is
        not checked.
        """
        value = getattr(self, name)
        if not isinstance(value, jax.core.Tracer):
            try:
                valid = bool(np.all(holds(value)))
            except TypeError:
                valid = False
            if not valid:
                raise ValueError(f"`{name}` must be {wanted}, but it is {value!r}.")

    def _require_count(self, name: str) -> None:
        self._require(name, lambda value: is_count(value) and value > 0, "a positive integer")

    def _in_dtype(self, dtype: DTypeLike) -> Self:
        """Return the solver with its settings cast, so that they never promote the search's state.

        Floats become `dtype`, and other numbers become 32-bit integers.
        """

        def cast(value: Any) -> Array:
            module = array_module([value])
            floating = jnp.issubdtype(module.result_type(value), jnp.floating)
            return module.asarray(value, dtype if floating else np.int32)

        return jax.tree.map(cast, self)


def _as_leaf(setting: Any) -> Any:
    """Return `setting` as a pytree leaf. An integer that would overflow 32 bits becomes a float."""
    large = isinstance(setting, (int, np.integer)) and setting >= 2**31
    return float(setting) if large else setting


def begin_lane(solver: Solver, lane: Lane, space: Space, persist: Array) -> Lane:
    """Return the lane with a new search from its best point, ready for its first tick."""
    search = solver._begin(lane.best_x, space, persist)
    return lane._replace(need=jnp.asarray(NEED_VALUES), search=search)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def serve_need(need: int, solver: Solver, lane: Lane, space: Space, persist: Array) -> Lane:
    """Return the lane after the regroup, restart or new beginning that `need` names.

    These make up most of the time to trace a search, so `jit` caches the trace for the next call.
    """
    if need == NEED_BEGIN:
        return begin_lane(solver, lane, space, persist)
    return (solver._regroup if need == NEED_REGROUP else solver._restart)(lane, space)


def serve_fully(
    solver: Solver,
    lane: Lane,
    space: Space,
    persist: Array,
    needs: tuple = (NEED_REGROUP, NEED_RESTART, NEED_BEGIN),
) -> Lane:
    """Serve the lane until it has none of these `needs`, which must be consecutive numbers."""
    services = [functools.partial(serve_need, int(need), solver) for need in needs]
    return lax.while_loop(
        lambda lane: (lane.need >= needs[0]) & (lane.need <= needs[-1]),
        lambda lane: lax.switch(lane.need - needs[0], services, lane, space, persist),
        lane,
    )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _init(
    solver: Solver, region: Any, seed: Array, layout: Layout, anchored: bool, traits: Traits
) -> State:
    """Return the initial `State`. `anchored` says that the user gave a starting point."""
    solver = solver._for(traits)._in_dtype(layout.dtype)
    points, space, valid = jax.tree.map(lambda leaf: leaf[0], region)
    x, key = place_start(points[0], space, seed[0], 0, jnp.int32(0), jnp.asarray(anchored))
    # The caller decides when to stop, so a method that restarts goes on for ever.
    lane = begin_lane(solver, new_lane(x, key, solver._kept), space, jnp.asarray(True))
    lane = lane.finish(~valid, code(Status.INVALID_INPUT))
    return State(lane, space, ask_lane(solver, lane, space), layout, traits)


@functools.partial(jax.jit, static_argnums=0)
def _tell(hooks: Hooks, solver: Solver, state: State, told: Evaluation) -> State:
    """Run `_told` as one compiled program, through the platform's hook for fusing it."""
    return hooks.fuse(_told)(solver, state, told)


def _told(solver: Solver, state: State, told: Evaluation) -> State:
    """Return the state after one tick, and after every regroup or restart that it calls for."""
    space = state._space
    dtype = state._layout.dtype
    solver = solver._for(state._traits)._in_dtype(dtype)
    told = jax.tree.map(
        lambda part: part.astype(dtype), told._replace(value=told.value.reshape(-1))
    )
    lane = tell_lane(solver, state._lane, state._points, jnp.ones(solver._width, bool), told, space)
    lane = serve_fully(solver, lane, space, jnp.asarray(True))
    points = jnp.where(lane.need == NEED_VALUES, ask_lane(solver, lane, space), lane.best_x[None])
    return dataclasses.replace(state, _lane=lane, _points=points)


def _blank(name: str, given: Any, layout: Layout, x: PyTree) -> Any:
    """Return an array with one entry for each constraint of one kind. Only its length is used."""
    if callable(given):
        return as_constraints(name, given(layout.unflatten(x)), x)
    if not (given is None or (is_count(given) and given >= 0)):
        raise TypeError(f"`{name}` must be a count or a function of `x`, but it is {given!r}.")
    return np.zeros(given or 0)
