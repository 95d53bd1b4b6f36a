"""`vectorized=True` changes how `fun` is called, and no answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss

X = np.arange(8.0)
Y = 1 + 2 * X + np.sin(X**2)
MANY = {"host": True, "vectorized": True}


def test_the_same_points_go_in_fewer_calls():
    counts = []

    def residuals(p, y):
        counts.append(np.size(p["a"]))
        return np.multiply.outer(p["b"], X) + p["a"][..., None] - y

    given = {"x0": {"a": 0, "b": 1}, "args": (np.stack([Y, -Y, 2 * Y]),), "intervals": 0.9}
    fits = rpss.least_squares_batch(residuals, **given, **MANY)
    assert fits.nfev.sum() == sum(counts) > 2 * len(counts)
    plain = rpss.least_squares_batch(residuals, **given, host=True)
    assert fits.to_dataframe().equals(plain.to_dataframe())
    assert_array_equal(fits.nfev, plain.nfev)


@pytest.mark.slow
def test_constraints_gradients_and_aux_have_the_axis_of_points_too():
    def fun(x):
        return (((x - 2) ** 2).sum(axis=1), {"x": x}), 2 * (x - 2)

    def limits(x):
        return [x[:, 0] - 1, x[:, 1] - 3]

    result = rpss.minimize(
        fun, [0, 0], inequalities=limits, jac=True, has_aux=True, method="pss", **MANY
    )
    assert_allclose([result.x, result.aux["x"]], [[1, 2]] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"host": False}, "needs `host=True`"),
        ({"workers": map}, "takes no `workers`"),
        ({"fun": lambda x, key: x, "noisy": True}, "cannot give each point a `key`"),
        ({"inequalities": np.sum}, r"For 1 points it has shape \(\)"),
    ],
)
def test_a_mistake_is_named(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        rpss.minimize(**{"fun": lambda x: x.sum(axis=1), "x0": [1, 1], **MANY, **keywords})
