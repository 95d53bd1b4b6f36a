"""Under constraints, no unit, offset, distance or box changes the answer or the verdict."""

import jax
import numpy as np
import pytest

import rpss_jax as rpss
from benchmarks.honesty import constraints as honesty
from rpss_jax import Status

slow = pytest.mark.slow
ON_THE_DISC = 2 * (2 - 0.5**0.5) ** 2


def distance(x, *_):
    return ((x - 2) ** 2).sum()


@slow
def test_a_distant_start_ends_on_the_disc(dtype):
    sizes = 10.0 ** np.arange(13 if dtype is np.float32 else 17)
    result = rpss.minimize_batch(
        distance,
        (sizes[:, None] * [1, -0.5]).astype(dtype),
        inequalities=lambda x: (x**2).sum() - 1,
        method="pss",
        in_axes={"x0": 0},
    )
    assert result.success.all() and result.violation.max() < 1e-5
    np.testing.assert_allclose(result.fun, ON_THE_DISC, rtol=1e-5)


def between(least, most, box, sign, **keywords):
    """least <= x₀ + x₁ <= most in [0, box]², with no start. A sign of 0 seeks (2, 2)."""
    columns = np.broadcast_arrays(*map(np.atleast_1d, (least, most, box, sign)))
    least, most, box, sign = np.array(columns, float)
    return rpss.minimize_batch(
        lambda x, least, most, sign: sign * x.sum() + (sign == 0) * distance(x),
        args=(least, most, sign),
        lower=np.zeros(2),
        upper=box[:, None] * np.ones(2),
        inequalities=lambda x, least, most, sign: [x.sum() - most, least - x.sum()],
        in_axes={"args": 0, "upper": 0},
        **keywords,
    )


@slow
@pytest.mark.parametrize("method", ["pss", "rpss"])
def test_a_wide_box_loosens_no_limit(method):
    unit, box, sign = (each.ravel() for each in np.meshgrid([1, 1e-9], [2, 1e3, 1e7], [-1, 0, 1]))
    result = between(1.1 * unit, unit, box, sign, method=method)
    assert (result.status == Status.INFEASIBLE).all()
    result = between(0.5 * unit, unit, box, sign, method=method)
    total = result.x.sum(axis=1) / unit
    assert result.success.all() and total.max() < 1 + 1e-5 and total.min() > 0.5 - 1e-5
    # In float32, the distance to (2, 2) does not depend on 1e-9.
    is_felt = (sign != 0) | (unit == 1)
    np.testing.assert_allclose(total[is_felt], np.where(sign > 0, 0.5, 1)[is_felt], rtol=1e-4)


@slow
def test_constraints_with_no_terms_at_the_answer_are_met():
    def level(x, kind):
        forms = [x[0], x[0] * x[1], x[0] ** 2, jax.numpy.exp(x[0]) - 1, (x[0] - 1) ** 2 - 1]
        return jax.numpy.stack(forms)[kind]

    kinds, random = np.arange(100) % 5, np.random.default_rng(0)
    result = rpss.minimize_batch(
        lambda x, kind: (x[0] - 0.5) ** 2 + (x[1] - 2) ** 2,
        random.uniform([-1, 1.5], [0.7, 3], (100, 2)),
        args=(kinds,),
        equalities=level,
        method="pss",
        in_axes={"x0": 0, "args": 0},
    )
    np.testing.assert_allclose(result.x, np.broadcast_to([0, 2], (100, 2)), atol=5e-3)
    # x² = 0 has no multiplier, and so no Lagrangian that could confirm its minimum.
    assert result.success[kinds != 2].all() and (result.status != Status.INFEASIBLE).all()


@slow
@pytest.mark.parametrize("name", [*honesty.DISGUISES, *honesty.WITHOUT_A_START])
def test_no_disguise_changes_the_answer_or_the_verdict(name):
    cases = honesty.make_cases(name, np.float32, each=10, seed=1)
    counts = honesty.count(cases, honesty.solve(cases, name in honesty.DISGUISES))
    assert counts.false_successes == 0 and counts.false_failures <= 1 and counts.solved >= 98


@slow
@pytest.mark.parametrize("size", [1, 3000])
def test_the_size_of_the_batch_changes_neither(size):
    cases = honesty.make_cases("all units, distant start", np.float32, each=-(-size // 10), seed=2)
    cases = jax.tree.map(lambda leaf: leaf[:size], cases)
    counts = honesty.count(cases, honesty.solve(cases))
    assert counts.false_successes == 0 and counts.solved >= 0.995 * size


@slow
@pytest.mark.essential
def test_gradients_change_neither():
    both = [honesty.make_cases(name, np.float32, 10, 1) for name in honesty.DISGUISES]
    cases = jax.tree.map(lambda *leaves: np.concatenate(leaves), *both)
    result = honesty.solve(cases, jac=True)
    counts = honesty.count(cases, result)
    assert counts.false_successes == 0 and counts.solved >= 0.99 * len(cases.x0)
