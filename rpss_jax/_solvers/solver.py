"""The protocol that every method implements, and its public face: ask and tell."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import modes, random
from rpss_jax._base.arrays import Flag, Integer, Points, Vector, array_module, select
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

MANY_VARIABLES = 100


class Traits(NamedTuple):
    """What a problem asks of a method, beyond a plain search in a box."""

    inequalities: int = 0
    equalities: int = 0
    whole: tuple[bool, ...] = ()  # for each variable; empty if none is
    log: bool = False
    noisy: bool = False
    gradient: int = 0  # its length, if evaluations have one
    has_jacobian: bool = False  # whether they have the constraints' gradients too
    many: int = 0  # the number of variables, if it is above `MANY_VARIABLES`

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
        size, has_jacobian = space.lower.shape[-1], shapes.constraint_gradients is not None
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
        return np.repeat([False, True], [self.inequalities, self.equalities])

    @property
    def keywords(self) -> list[str]:
        """Those that the user gave."""
        names = "inequalities", "equalities", "integrality", "log", "noisy", "jac"
        return [name for name, trait in zip(names, self, strict=False) if trait]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """One start between calls of `ask` and `tell`: a pytree that JAX's loops can carry.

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
    def best_x(self) -> Any:
        """The best point so far, shaped like `x0`."""
        return self._layout.unflatten(self._lane.best_x)

    @property
    def best_fun(self) -> Array:
        """Its value; +inf while no point is feasible."""
        return self._lane.best_fun

    @property
    def violation(self) -> Array | None:
        """With constraints, the largest violation there."""
        if not self._traits.is_constrained:
            return None
        return feasibility.violation(self._lane.values, self._traits.is_equality)

    @property
    def status(self) -> Array:
        """`Status.RUNNING` until the method ends. After that, `ask` repeats the best point."""
        status = self._lane.status
        if not self._traits.is_constrained:
            return status
        lacks = (status != code(Status.RUNNING)) & (self.best_fun == jnp.inf)
        return jnp.where(lacks & jnp.isfinite(self.violation), code(Status.INFEASIBLE), status)  # type: ignore[arg-type]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Solver(abc.ABC):  # noqa: B024, since a subclass may define either of two sets of methods
    """A method and its settings. Subclasses become frozen dataclasses and pytrees.

    Numeric settings are leaves, so `vmap` can sweep them, and new values compile nothing. A
    setting that decides a shape does compile, and is marked
    with `dataclasses.field(metadata={"static": True})`.

    To run a method step by step, use `init`, `ask` and `tell`. To write a new one, define `begin`,
    `propose`, `update` and `has_converged` as pure functions for one start.

    >>> import rpss_jax as rpss
    >>> isinstance(rpss.RPSS(candidates=4), rpss.Solver)
    True
    """

    def __init_subclass__(cls) -> None:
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
        x0: Any = None,
        *,
        seed: Any = 0,
        lower: Any = None,
        upper: Any = None,
        scale: Any = None,
        xtol: Any = None,
        ftol: Any = None,
        inequalities: Any = None,
        equalities: Any = None,
        ctol: Any = None,
        integrality: Any = None,
        log: Any = None,
        noisy: bool = False,
    ) -> State:
        """The state of one start. The arguments mean what they do in `minimize`.

        `inequalities` and `equalities` only say how many values `tell` will bring. Give each as a
        count, or as a function of `x` alone, which is called once.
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

    def ask(self, state: State) -> Any:
        """The points to evaluate next, shaped like `x0` with a leading axis of candidates."""
        return state._layout.unflatten(state._points)

    def tell(
        self, state: State, values: Any, *, inequalities: Any = None, equalities: Any = None
    ) -> State:
        """The next state, given the value at each point of `ask`, and its constraints."""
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
        self, fun: Any, state: State, *args: Any, inequalities: Any = None, equalities: Any = None
    ) -> State:
        """Ask, evaluate `fun(x, *args)` and any constraints through `vmap`, and tell."""
        words = None
        if state._traits.noisy:
            words = random.counted_words(random.fold_in(state._lane.key, 0), 0, self._width)

        def at_all(function: Any) -> Any:
            def at(x: Any, words: Any) -> Any:
                return seeds.call(function, (x, *args), words)

            return None if function is None else jax.vmap(at)(self.ask(state), words)

        return self.tell(
            state, at_all(fun), inequalities=at_all(inequalities), equalities=at_all(equalities)
        )

    def _for_each_point(self, name: str, given: Any, count: int) -> Any:
        """(width, count), from an array or a pytree of them with a leading axis of points."""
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
        """
        raise NotImplementedError(f"`{type(self).__name__}` must define `begin`.")

    def propose(self, state: Any, space: Space) -> Array:
        """Return the points (`points_per_step`, n) to evaluate. They are clipped to the box."""
        raise NotImplementedError(f"`{type(self).__name__}` must define `propose`.")

    def update(self, state: Any, points: Array, values: Array, space: Space) -> Any:
        """Return the next state, with the same shapes and dtypes, given the points' `values`.

        A value that was NaN, or for which no budget was left, is given as +inf.
        """
        raise NotImplementedError(f"`{type(self).__name__}` must define `update`.")

    def has_converged(self, state: Any) -> Array | bool:
        """Return whether the start is at a minimum. By default it spends the whole budget."""
        return False

    def predicted_reduction(self, state: Any) -> Array | float:
        """Return how much lower the method expects to get, so that restarts can give up early."""
        return np.inf

    # What the loop calls, for one lane. The package's own methods override these instead.

    @property
    def _width(self) -> int:
        """How many points a tick asks for."""
        return self.points_per_step

    def _begin(self, x: Vector, space: Space, persist: Flag) -> Any:
        """Return the `search` of a lane that starts at `x`. `persist` says that a target is set."""
        return self.begin(x, space)

    def _propose(self, lane: Lane, space: Space) -> Points:
        """Return this tick's points (width, n), in the user's variables: see `Space.to_user`."""
        return jax.vmap(space.clip)(self.propose(lane.search, space))

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        """Take in what was found at the points. The lane's best already counts it.

        Unless the lane needs values, it must come back as it is. That is left to the method,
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
    def _regroups(self) -> bool:
        return False

    @property
    def _restarts(self) -> bool:
        return False

    @property
    def _shares(self) -> bool:
        """Whether the starts of a team learn each other's best point."""
        return False

    @property
    def _begins_again(self) -> bool:
        """Whether a regroup may ask for `NEED_BEGIN`."""
        return False

    def _for(self, traits: Traits) -> "Solver":
        """This method, or the solver that does its work for a problem with these `traits`."""
        return self._adapted(traits) if traits.keywords else self

    def _adapted(self, traits: Traits) -> "Solver":
        raise ValueError(
            f"`{traits.keywords[0]}` cannot go with `{type(self).__name__}`. "
            'Use `method="rpss"` or `"pss"`.'
        )

    def _stages(self, traits: Traits) -> "tuple[Solver, ...]":
        """The solvers that do its work in turn. Each takes the starts that the last stalled on."""
        return (self._for(traits),)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        """How a local search stands, for one that runs it as a part of its own."""
        value = lane.best_fun
        # A method that overrides `_absorb` may use these public names for something else.
        is_public = type(self)._absorb is Solver._absorb
        reduction = self.predicted_reduction(lane.search) if is_public else np.inf
        return Outlook(
            value,
            jnp.asarray(reduction, value.dtype),
            value_margin(value, space),
            jnp.asarray(False),
        )

    def _set_out(self, lane: Lane, start: Start, space: Space) -> Lane:
        """A new `lane` as one of many restarts, for a method that can use what they know."""
        return begin_lane(self, lane, space, jnp.asarray(False))

    @property
    def _kept(self) -> Kept:
        return Kept()

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        """How many of this tick's points it needs, if that may be fewer than all."""
        return None

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        """Serve `NEED_REGROUP`, if `_regroups`. It is applied only to lanes that need it."""
        return lane

    def _restart(self, lane: Lane, space: Space) -> Lane:
        """Serve `NEED_RESTART`, if `_restarts`. It is applied only to lanes that need it."""
        return lane

    def _ticks_per_regroup(self, size: int) -> int:
        """How many ticks the loop should run between regroups, for `size` variables."""
        return -(-size // self._width) + 2

    def _require(self, name: str, holds: Any, wanted: str) -> None:
        """Check a setting with the predicate `holds`, unless it is traced or a sweep of values."""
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

    def _in_dtype(self, dtype: Any) -> Self:
        """The settings in the search's dtype, so that they never promote its state."""

        def cast(value: Any) -> Array:
            module = array_module([value])
            floating = jnp.issubdtype(module.result_type(value), jnp.floating)
            return module.asarray(value, dtype if floating else np.int32)

        return jax.tree.map(cast, self)


def _as_leaf(setting: Any) -> Any:
    """Integers are searched with in 32 bits, where a larger one would wrap round."""
    large = isinstance(setting, (int, np.integer)) and setting >= 2**31
    return float(setting) if large else setting


def begin_lane(solver: Solver, lane: Lane, space: Space, persist: Array) -> Lane:
    search = solver._begin(lane.best_x, space, persist)
    return lane._replace(need=jnp.asarray(NEED_VALUES), search=search)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def serve_need(need: int, solver: Solver, lane: Lane, space: Space, persist: Array) -> Lane:
    """Regroup, restart or begin: most of a search's tracing, which `jit` keeps for the next."""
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
    """Serve the lane until it has none of these `needs`, which are consecutive."""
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
    solver = solver._for(traits)._in_dtype(layout.dtype)
    points, space, valid = jax.tree.map(lambda leaf: leaf[0], region)
    x, key = place_start(points[0], space, seed[0], 0, jnp.int32(0), jnp.asarray(anchored))
    # The caller decides when to stop, so a method that restarts goes on for ever.
    lane = begin_lane(solver, new_lane(x, key, solver._kept), space, jnp.asarray(True))
    lane = lane.finish(~valid, code(Status.INVALID_INPUT))
    return State(lane, space, ask_lane(solver, lane, space), layout, traits)


@functools.partial(jax.jit, static_argnums=0)
def _tell(hooks: Hooks, solver: Solver, state: State, told: Evaluation) -> State:
    return hooks.fuse(_told)(solver, state, told)


def _told(solver: Solver, state: State, told: Evaluation) -> State:
    space, dtype = state._space, state._layout.dtype
    solver = solver._for(state._traits)._in_dtype(dtype)
    told = jax.tree.map(
        lambda part: part.astype(dtype), told._replace(value=told.value.reshape(-1))
    )
    lane = tell_lane(solver, state._lane, state._points, jnp.ones(solver._width, bool), told, space)
    lane = serve_fully(solver, lane, space, jnp.asarray(True))
    points = jnp.where(lane.need == NEED_VALUES, ask_lane(solver, lane, space), lane.best_x[None])
    return dataclasses.replace(state, _lane=lane, _points=points)


def _blank(name: str, given: Any, layout: Layout, x: Any) -> Any:
    """As many numbers as there are constraints of one kind."""
    if callable(given):
        return as_constraints(name, given(layout.unflatten(x)), x)
    if not (given is None or (is_count(given) and given >= 0)):
        raise TypeError(f"`{name}` must be a count or a function of `x`, but it is {given!r}.")
    return np.zeros(given or 0)
