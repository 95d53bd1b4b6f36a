"""A mistake gets an error that names the argument, before anything is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._run.speedups import compiler
from tests.functions import sphere


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    monkeypatch.setattr(compiler, "compile_program", lambda *_, **__: pytest.fail("it compiled"))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"lower": 2, "upper": 1}, "`lower` is above `upper`"),
        ({"lower": [0, np.nan]}, "`lower` must not hold NaN"),
        ({"upper": np.nan}, "`upper` must not hold NaN"),
        ({"lower": np.inf}, "`lower`"),
        ({"lower": [0, 0, 0]}, r"`lower` has shape \(3,\)"),
        ({"lower": {"a": 0}}, "`lower`"),
        ({"x0": [1, np.nan]}, "`x0` holds NaN"),
        ({"x0": [1, np.inf]}, "`x0` holds NaN or infinity"),
        ({"x0": np.array([1e300])}, "`x0` is too large for float32"),
        ({"x0": []}, "`x0` is empty"),
        ({"x0": np.zeros(0)}, "`x0` is empty"),
        ({"x0": "one"}, "`x0` is empty"),
        ({"x0": [1j, 2]}, "`x0` must hold real numbers"),
        ({"x0": [[1, 2], [3]]}, "`x0` does not form an array"),
        ({"x0": None}, "Give `x0`"),
        ({"x0": None, "lower": [0, 0], "upper": [1, np.inf]}, "finite `lower` and `upper`"),
        ({"x0": {"a": 1.0, "b": 2.0}, "lower": {"c": 0}}, "`lower` has the structure"),
        ({"starts": 0}, "`starts`"),
        ({"starts": 2.5}, "`starts`"),
        ({"starts": np.zeros((4, 3))}, r"`starts` has shape \(3,\)"),
        ({"starts": np.zeros((0, 2))}, "`starts` is empty"),
        ({"starts": np.full((2, 2), np.nan)}, "`starts` holds NaN"),
        ({"max_evals": 0}, "`max_evals`"),
        ({"max_evals": 2.5}, "`max_evals`"),
        ({"max_evals": "many"}, "`max_evals`"),
        ({"target": np.nan}, "`target` is NaN"),
        ({"target": [1, 2]}, "`target` must be one number"),
        ({"scale": 0}, "`scale` must be positive"),
        ({"scale": [1, np.nan]}, "`scale` must be positive"),
        ({"xtol": -1}, "`xtol`"),
        ({"ftol": np.nan}, "`ftol`"),
        ({"seed": 0.5}, "`seed`"),
        ({"seed": None}, "`seed`"),
        ({"method": "rps"}, '`method` must be one of "rpss", "pss", .*"nelder-mead"'),
        ({"method": rpss.RPSS}, "`method`"),
        ({"mesh": 2}, "`mesh`"),
        ({"fun": 3}, "`fun` must be callable"),
        ({"fun": lambda x: x**2}, "`fun` must return a scalar.*sum"),
        ({"fun": lambda x: None}, "`fun` must return one real number"),
        ({"fun": lambda x: (x[0], x[1])}, "`fun` must return one real number"),
        ({"fun": lambda x: 1j * x[0]}, "`fun` must return one real number"),
        ({"fun": lambda x: math.sin(x[0])}, "host=True"),
        ({"fun": lambda x: np.sin(x).sum()}, "host=True"),
        ({"fun": lambda x: np.array([x[0], x[1]]).sum()}, "host=True"),
        ({"fun": lambda x: x[0] if x[0] > 0 else 0.0}, "host=True"),
        (
            {"x0": np.zeros(10**6), "method": "pss"},
            r"1,000,000 variables.*the limit is [\d.,]+ GiB",
        ),
        ({"starts": 10**12}, r"`starts`.*the limit is [\d.,]+ GiB"),
    ],
)
def test_minimize_names_the_mistake(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        rpss.minimize(**{"fun": sphere, "x0": [1.0, 2.0]} | keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"args": (np.zeros((3, 2)), np.zeros(4))}, r"`args\[0\]` has 3, `args\[1\]` has 4"),
        ({"args": (np.zeros((3, 2)), 1.0)}, r"`args\[1\]` has shape \(\).*in_axes"),
        ({"args": (np.zeros((0, 2)),)}, "length 0"),
        ({"args": ()}, "Nothing has an axis of problems"),
        ({"x0": np.zeros((4, 2)), "in_axes": {"x0": 0}}, "different lengths.*`x0` has 4"),
        ({"x0": 1.0, "in_axes": {"x0": 0}}, "`x0` needs an axis 0"),
        ({"in_axes": {"lower": 0}}, "`in_axes` maps `lower`"),
        ({"in_axes": {"x": 0}}, "`in_axes` names 'x'"),
        ({"in_axes": (0, None)}, "`in_axes` must be a dict"),
        ({"in_axes": {"args": (0, None, 0)}}, "does not match `args`"),
        (
            {"upper": [1, -1, 1], "lower": 0, "in_axes": {"upper": 0}},
            r"above `upper` \(problem 1\)",
        ),
    ],
)
def test_minimize_batch_names_the_mistake(keywords, words):
    usual = {"fun": lambda x, *_: sphere(x), "x0": [0.0, 0.0], "args": (np.zeros((3, 2)),)}
    with pytest.raises((ValueError, TypeError), match=words):
        rpss.minimize_batch(**usual | keywords)


@pytest.mark.parametrize(
    "setting",
    [
        {"candidates": 0},
        {"candidates": 1.5},
        {"radius": -1},
        {"jitter": "a"},
        {"neighbourhoods": ()},
    ],
)
def test_a_solver_names_its_bad_setting(setting):
    with pytest.raises(ValueError, match=f"`{next(iter(setting))}`"):
        rpss.RPSS(**setting)


def test_an_error_in_fun_is_not_disguised():
    with pytest.raises(ZeroDivisionError):
        rpss.minimize(lambda x: 1 / 0, 1.0)


def test_what_decides_a_shape_cannot_be_traced():
    for name in ("max_evals", "starts"):
        with pytest.raises(ValueError, match=f"`{name}`.*not traced"):
            jax.jit(lambda count, name=name: rpss.minimize(sphere, jnp.ones(2), **{name: count}))(5)
