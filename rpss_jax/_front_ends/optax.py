"""`as_optax`, which wraps a solver as an optax optimizer."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rpss_jax._base.arrays import PyTree, Seed
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.solver import Solver, State


def as_optax(
    method: str | Solver = "rpss",
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    seed: Seed = 0,
    xtol: PyTree = None,
    ftol: PyTree = None,
    scale: PyTree = None,
) -> Any:
    """Wrap one start of `method` as an optax optimizer.

    Each call of `update(gradients, state, params, value_fn=loss)` evaluates the solver's next few
    points, and returns the updates that move `params` to the best point so far. The gradients are
    ignored, and may be None. Further keywords go to `value_fn` if it takes them. Values from
    different steps are compared, so the loss must not change between steps, as it would with
    minibatches.

    Args:
        method: The name of a method, or a solver.
        lower: The lower bounds. This and the following keywords are as in `minimize`.
        upper: The upper bounds.
        seed: An integer or a JAX key.
        xtol: The relative tolerance on the steps.
        ftol: The relative tolerance on the value.
        scale: Each variable's typical step.

    Returns:
        An `optax.GradientTransformationExtraArgs`. Its state has `best_x`, `best_fun` and `status`.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> import rpss_jax as rpss
    >>> optimizer, params = rpss.as_optax("pss"), jnp.zeros(2)
    >>> state = optimizer.init(params)
    >>> def loss(params):
    ...     return jnp.sum((params - 3) ** 2)
    >>> for _ in range(100):
    ...     updates, state = optimizer.update(None, state, params, value_fn=loss)
    ...     params = optax.apply_updates(params, updates)
    >>> print(params.round(2))
    [3. 3.]
    """
    import optax  # slow to import, and seldom needed

    solver = read_method(method)

    def init(params: PyTree) -> State:
        # Numbers in a list are separate leaves to optax, but would be one array to the solver.
        params = jax.tree.map(jnp.asarray, params)
        return solver.init(
            params, seed=seed, lower=lower, upper=upper, scale=scale, xtol=xtol, ftol=ftol
        )

    def update(
        updates: PyTree,
        state: State,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Any, State]:
        if params is None or value_fn is None:
            raise ValueError(
                "`update` needs `params` and `value_fn`, as in "
                "`update(None, state, params, value_fn=loss)`."
            )
        keywords = _taken_by(value_fn, extra_args)
        state = solver.step(lambda x: value_fn(x, **keywords), state)
        return jax.tree.map(_step_to, state.best_x, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _taken_by(function: Callable[..., Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the `keywords` that `function` accepts.

    `optax.chain` passes every keyword to every transformation, so some are meant for others.
    """
    if not keywords:
        return {}
    _, *others = inspect.signature(function).parameters.values()
    if any(each.kind == each.VAR_KEYWORD for each in others):
        return dict(keywords)
    return {each.name: keywords[each.name] for each in others if each.name in keywords}


@jax.jit
def _step_to(best: Array, current: Array) -> Array:
    """Return the update that moves `current` to `best`.

    It is shortened slightly if the sum would round past `best`, and so perhaps past a bound.
    """
    step = best - current
    landing = current + step
    overshoots = jnp.where(step > 0, landing > best, landing < best)
    return jnp.where(overshoots, jnp.nextafter(step, jnp.zeros_like(step)), step)
