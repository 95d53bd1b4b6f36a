import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpss_jax as rpss
from rpss_jax._front_ends.tune import _read_ranges

# With the docstring's method, function and budget, so that they share one program.
FAMILY = [rpss.problems.get("rosenbrock", 2).moved(seed) for seed in range(6)]
BUDGET = 600
# No run of this budget lasts 10,000 iterations, so `patience` has no effect in its range.
RANGES = {"interval_start": (0.3, 20), "last_attempt": (2, 9), "patience": (10_000, 90_000)}


def tune(method="paper-pss", problems=FAMILY, **keywords):
    return rpss.tune(
        problems, method, **{"max_evals": BUDGET, "trials": 40, "settings": RANGES, **keywords}
    )


@pytest.mark.slow
def test_mends_a_crippled_method_as_separate_searches_confirm():
    crippled = rpss.PaperPSS(interval_start=20.0)
    tuned = tune(crippled)
    assert tuned.score > tuned.baseline and tuned.training_score > tuned.training_baseline
    assert dataclasses.replace(tuned.solver, interval_start=20.0, last_attempt=25) == crippled

    fresh = FAMILY[0].moved(100)
    box = {"lower": fresh.lower, "upper": fresh.upper}

    def typical(method):
        result = rpss.minimize(fresh.fun, **box, method=method, starts=32, max_evals=32 * BUDGET)
        return np.median(result.runs.fun)

    assert typical(tuned.solver) < typical(crippled) / 2


@pytest.mark.slow
def test_the_score_is_the_share_of_targets_reached_on_the_problems_held_out():
    # Every value is below 1e30, and none is below 0.
    unreachable = dataclasses.replace(FAMILY[0], minimum=-1e31)
    tuned = tune(held_out=[FAMILY[1], unreachable], targets=[1e30, -1, -2, -3], trials=4)
    assert (tuned.score, tuned.baseline) == pytest.approx((1 / 8, 1 / 8))
    assert tuned.training_score == pytest.approx(1 / 4)
    assert tuned.solver == rpss.PaperPSS()  # nothing could gain, so nothing has changed


@pytest.mark.slow
def test_takes_a_users_own_problem_with_a_pytree_of_variables():
    def fun(x):
        return (x["rate"] - 0.3) ** 2 + x["weights"] @ x["weights"]

    own = SimpleNamespace(fun=fun, lower={"rate": -1, "weights": [-1, -1]}, upper=2, minimum=0)
    # No value in the box is above 1.7² + 8.
    assert tune(problems=[own, own], targets=[11, -1], trials=1).score == pytest.approx(1 / 2)


@pytest.mark.slow
def test_the_problems_held_out_do_not_steer_the_search():
    first, second = (tune(problems=FAMILY[:2], held_out=[other]) for other in FAMILY[2:4])
    assert first.solver == second.solver != rpss.PaperPSS()
    assert first.score != second.score


@pytest.mark.slow
def test_a_setting_without_effect_keeps_its_value_and_integers_stay_integers():
    solver = tune().solver
    assert solver.patience == 500
    # The default, 25, is put back if the value that the search found scores no better.
    assert solver.last_attempt in (*range(2, 10), 25) and isinstance(solver.last_attempt, int)
    tried = _read_ranges(solver, RANGES)["last_attempt"].value(0.6)
    assert tried == 5 and isinstance(tried, int)


@pytest.mark.slow
@given(
    solver=st.sampled_from([rpss.RPSS(), rpss.PaperRPSS(), rpss.NelderMead(), rpss.RMNM()]),
    place=st.floats(0, 1),
)
def test_every_default_range_holds_the_default_and_only_valid_settings(solver, place):
    ranges = _read_ranges(solver, None)
    assert all(each.low <= getattr(solver, name) <= each.high for name, each in ranges.items())
    # The solver raises if a setting is not valid.
    dataclasses.replace(solver, **{name: each.value(place) for name, each in ranges.items()})


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"problems": []}, "at least one problem"),
        ({"problems": FAMILY[0]}, "must be a list"),
        ({"problems": FAMILY[:1]}, "at least two"),
        ({"problems": [SimpleNamespace(fun=abs, lower=0, upper=1)]}, "has no `minimum`"),
        ({"held_out": [SimpleNamespace(fun=abs, lower=2, upper=1, minimum=0)]}, r"held_out\[0\]"),
        ({"method": "simplex"}, "`method`"),
        ({"settings": None, "method": rpss.PSS(jitter=np.array([0.1, 0.2]))}, "not a sweep"),
        ({"settings": ["candidates"]}, "must name some of .*spacing"),
        ({"settings": {"spacing": (2, 1)}}, "Give `spacing` a range"),
        ({"settings": {"shrinkage": (0.1, 5)}}, "`shrinkage` must be"),
        ({"method": rpss.PSS(jitter=0.0), "settings": "jitter"}, "Give `jitter` a range"),
        ({"seeds": 0}, "`seeds`"),
        ({"trials": 2.5}, "`trials`"),
        ({"targets": [np.nan]}, "`targets`"),
        ({"max_evals": 0}, "`max_evals`"),
    ],
)
def test_mistakes_are_named(keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tune(**keywords)
