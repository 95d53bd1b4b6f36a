"""Single steps of the two descents, against their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rpss_jax._problem.space import Space
from rpss_jax._solvers.descent import crawl, line_search, model, pair, start
from rpss_jax._solvers.descent.state import (
    EXPAND,
    INSIDE,
    OUTSIDE,
    REFLECT,
    LineSearch,
    Pair,
    in_first_rows,
)
from rpss_jax._solvers.quasi_newton.step import Memory, Steps, stepped

pytestmark = pytest.mark.usefixtures("x64")
HESSIAN = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])
X, ONES, YES = np.array([1.0, -2, 0.5]), np.ones(3), np.True_


def quadratic(x):
    return 5 + np.einsum("...i,ij,...j", x, HESSIAN, x) / 2


def measured(steps):
    """A descent at `X` whose edges are these steps along the axes, with all their values."""
    descent = jax.jit(start.begin, static_argnums=(4, 5))(X, quadratic(X), steps, ONES, 1, 2)
    values = quadratic(X + np.asarray(descent.simplex.edges))
    return descent._replace(simplex=descent.simplex._replace(values=values))


def bfgs(inverse, move, change):
    turn = np.eye(len(move)) - np.outer(change, move) / (move @ change)
    return turn.T @ inverse @ turn + np.outer(move, move) / (move @ change)


def test_a_forward_difference_is_exact_once_the_curvature_is_known():
    steps = 0.1 / np.sqrt(np.diag(HESSIAN))  # over each of which it curves by 0.01
    descent = measured(steps)
    descent = descent._replace(model=descent.model._replace(curvature=np.float64(0.01)))
    found = jax.jit(model.forward_differences)(descent)
    assert_allclose(found.gradient[1:], steps * (HESSIAN @ X))


def test_a_pair_of_wide_probes_gives_the_gradient_and_evens_the_curvatures():
    descent, first = measured(0.1 * ONES), quadratic(X - 0.1 * np.eye(4, 3, -1)) - quadratic(X)
    descent = descent._replace(
        pair=Pair(first, -np.ones(4)),
        noise=descent.noise._replace(wide=YES),
        model=descent.model._replace(curvature=np.float64(0.01)),
    )
    found = jax.jit(pair.derivatives)(descent)
    assert_allclose(found.gradient[1:], 0.1 * HESSIAN @ X)
    assert_allclose(found.factors[1:], np.diag(HESSIAN) ** -0.5)


def test_the_edges_learn_the_inverse_hessian_by_bfgs():
    size, descent = 0.01, measured(0.01 * ONES)
    # The last move was a share of the model's step, which followed the gradient before it.
    before = np.linalg.solve(np.eye(3) - 0.2 * HESSIAN, X)
    move, change = X - before, HESSIAN @ (X - before)
    descent = descent._replace(
        model=descent.model._replace(
            curvature=np.float64(size**2), newton=np.r_[0, 5 * move / size], step=5 * move
        ),
        line=descent.line._replace(best_g=np.float64(0.2)),
    )
    told = model.Derivatives(np.r_[0, size * HESSIAN @ X], np.ones(4), np.float64(size**2))
    simplex, learnt, _ = jax.jit(model.learn)(descent, told)
    expected = bfgs(np.eye(3), move, change)
    assert_allclose(simplex.edges.T @ simplex.edges / learnt.curvature, expected, atol=1e-12)
    assert_allclose(learnt.step, -expected @ HESSIAN @ X)


def test_a_line_search_aims_at_the_foot_of_its_parabola():
    descent, step = measured(ONES), -HESSIAN @ X
    slope, foot = step @ step, step @ step / (step @ HESSIAN @ step)
    descent = descent._replace(
        model=descent.model._replace(step=step, reduction=slope / 2, value=quadratic(X)),
        line=LineSearch(np.float64(1), np.float64(0), quadratic(X), np.int32(10)),
    )
    told = jax.jit(line_search.tell, static_argnums=3)(
        descent, quadratic(X + step)[None], YES, False
    )
    assert_allclose(told.descent.line.g, foot)


@pytest.mark.parametrize(
    ("move", "g"), [(REFLECT, 1), (EXPAND, 1 + 2 / 3), (OUTSIDE, 7 / 12), (INSIDE, -7 / 12)]
)
def test_a_crawl_has_the_coefficients_of_gao_and_han(move, g):
    descent = measured(ONES)._replace(move=move)
    edges, worst = np.asarray(descent.simplex.edges), np.argmax(descent.simplex.values)
    centroid = np.delete(edges, worst, axis=0).mean(axis=0)
    tried = jax.jit(crawl.trials)(descent, np.uint32(0), 0.0)
    assert_allclose(tried.edges[0], centroid + g * (centroid - edges[worst]), atol=1e-15)


def test_a_held_variable_leaves_no_gap_among_the_edges():
    edges = np.array([[1.0, 0, 2], [0, 0, 0], [3, 0, 4]])
    found = jax.jit(in_first_rows)(edges, np.array([True, False, True]))
    assert found.tolist() == [[0, 0, 0], [1, 0, 2], [3, 0, 4], [0, 0, 0]]


def test_the_limited_memory_is_bfgs_over_its_last_pairs():
    moves = np.random.default_rng(0).normal(size=(8, 3))
    memory, told = Memory.blank(jnp.asarray(X)), jax.jit(Memory.told)
    for move in moves:
        memory = told(told(memory, move, HESSIAN @ move, YES, 1.0), move, -move, ~YES, 1.0)
    expected = np.diag(memory.diagonal)
    for move in moves[-len(memory.moves) :]:
        expected = bfgs(expected, move, HESSIAN @ move)
    assert len(memory.moves) < len(moves)
    assert_allclose(jax.jit(Memory.times)(memory, X), expected @ X)


def test_a_rejected_step_is_cut_to_the_minimum_of_its_cubic():
    def cubic(t):  # its minimum is at 0.3
        return (t - 0.3) ** 2 * (t + 1), (t - 0.3) * (3 * t + 1.7)

    one, step = np.ones(1), jax.jit(stepped)
    space = Space(-np.inf * one, np.inf * one, one, one, None, None, False)
    steps, visited = Steps.at(0 * one, one, np.float64(1)), []
    for _ in range(3):
        visited.append(x := np.asarray(steps.trial(space)))
        steps, _ = step(steps, x, cubic(x[0])[0], cubic(x)[1], YES, space)
    assert_allclose(np.ravel(visited), [0, 1, 0.3])
