"""What a user of the paper's methods can count on, beyond the order of their steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpss_jax as rpss
from rpss_jax import Status, problems

NAMES = ["nelder-mead", "rss", "rmnm", "paper-pss", "paper-rpss"]
each_method = pytest.mark.parametrize(
    "method", [*NAMES[:-1], pytest.param(NAMES[-1], marks=pytest.mark.essential)]
)


def mckinnon(x):
    return jnp.where(x[0] <= 0, 360, 6) * x[0] ** 2 + x[1] + x[1] ** 2


def skewed_mckinnon(x):
    """In coordinates that take the simplex along the axes to McKinnon's own."""
    root = 33**0.5
    return mckinnon([x[0] + x[1] * (1 + root) / 8, x[0] + x[1] * (1 - root) / 8])


def bowl(x):
    return (x[0] - 0.7) ** 2 + 3 * (x[1] + 0.4) ** 2


SHAPES = {
    "bowl": bowl,
    "constant": lambda x: 0 * bowl(x) + 2,
    "nan": lambda x: jnp.nan * bowl(x),
    "slope": lambda x: x[0] + x[1],
    "offset": lambda x: bowl(x) + 1e9,
    "faint": lambda x: 1e-20 * bowl(x),
    "logarithm": lambda x: jnp.sum(x - jnp.log(x)),
    "island": lambda x: jnp.where(jnp.sum(x**2) < 1, bowl(x), jnp.inf),
    "mckinnon": skewed_mckinnon,
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2,
}


def shaped(x, which):
    """One function for every case, so that each method compiles once."""
    return jax.lax.switch(which, list(SHAPES.values()), x)


def solve(shape, method, x0=(2.0, 1.5), lower=-np.inf, upper=np.inf, **keywords):
    args = (np.int32(list(SHAPES).index(shape)),)
    x0 = np.array(x0)
    return rpss.minimize(shaped, x0, args=args, lower=lower, upper=upper, method=method, **keywords)


@each_method
@pytest.mark.usefixtures("x64")
@pytest.mark.slow
class TestEveryMethod:
    def test_converges_on_a_bowl(self, method):
        result = solve("bowl", method, max_evals=10**6)
        assert result.success and result.status == Status.CONVERGED
        np.testing.assert_allclose(result.x, [0.7, -0.4], atol=1e-5)

    def test_the_first_point_is_x0(self, method):
        result = solve("bowl", method, max_evals=1)
        assert (result.nfev, result.x.tolist()) == (1, [2, 1.5])
        assert not result.success

    def test_a_constant_is_no_success(self, method):
        result = solve("constant", method)
        assert result.status == Status.FLAT and not result.success and result.nfev < 200

    def test_nan_everywhere_ends_quickly(self, method):
        result = solve("nan", method)
        assert result.status == Status.NO_FINITE_VALUE and result.nfev < 50

    def test_a_slope_without_end_is_no_success(self, method):
        result = solve("slope", method, max_evals=10**6)
        assert result.status in (Status.UNBOUNDED, Status.STALLED) and not result.success

    @pytest.mark.parametrize("shape", ["offset", "faint"])
    def test_values_that_meet_inequality_4_at_once_are_no_success(self, method, shape):
        result = solve(shape, method)
        assert result.status == Status.STALLED and not result.success

    def test_passes_by_nan_and_infinite_walls(self, method):
        np.testing.assert_allclose(solve("logarithm", method, (8, 0.05)).x, 1, atol=0.01)
        np.testing.assert_allclose(solve("island", method, (0.0, 0.0)).x, [0.7, -0.4], atol=1e-4)

    def test_finds_a_minimum_on_a_bound_from_the_middle_of_the_box(self, method):
        result = solve("bowl", method, (0.5, 0.5), lower=0, upper=1)
        # One phase of the paper's PSS may flatten against the bound; it must then say so.
        found = np.allclose(result.x, [0.7, 0], atol=3e-3)
        assert found or (method == "paper-pss" and result.status == Status.STALLED)
        assert result.x[1] >= 0

    def test_a_fixed_variable_stays_fixed(self, method):
        result = solve("bowl", method, lower=[-9, 1.5], upper=[9, 1.5])
        assert result.x[1] == 1.5 and result.x[0] == pytest.approx(0.7, abs=0.02)


@pytest.mark.slow
@pytest.mark.essential
def test_mckinnons_collapse_is_caught_by_the_check_alone(x64):
    # Edges of 1 make his simplex, on which every step is an inside contraction.
    unchecked = solve("mckinnon", rpss.NelderMead(edge=1.0, check=False), (0.0, 0.0))
    assert unchecked.fun == 0 and unchecked.status == Status.CONVERGED
    checked = solve("mckinnon", rpss.NelderMead(edge=1.0), (0.0, 0.0))
    assert checked.status == Status.STALLED and not checked.success
    assert checked.nit == unchecked.nit and checked.nfev > unchecked.nfev


@pytest.mark.parametrize("method", ["nelder-mead", "paper-pss"])
@pytest.mark.slow
def test_rosenbrock_from_far_off_succeeds_only_at_a_minimum(method, x64):
    fun = problems.get("rosenbrock", 10).fun
    starts = np.random.default_rng(0).uniform(-100, 100, (48, 10))
    runs = rpss.minimize(fun, starts=starts, method=method).runs
    # The function's two minima in 10 variables
    at_minimum = (runs.fun < 1e-6) | (np.abs(runs.fun - 3.98657911) < 1e-3)
    assert (~at_minimum).any()
    assert not (runs.converged & ~at_minimum).any()


@pytest.mark.slow
@pytest.mark.essential
def test_a_restarted_method_keeps_its_own_end_when_the_target_is_out_of_reach(x64):
    free, aimed = solve("bowl", "rmnm"), solve("bowl", "rmnm", target=-1.0)
    assert aimed.status == Status.TARGET_MISSED and aimed.nfev == free.nfev


@pytest.mark.slow
def test_looser_tolerances_end_a_phase_sooner(x64):
    def nfev(xtol, ftol):
        return solve("rosenbrock", "nelder-mead", xtol=xtol, ftol=ftol).nfev

    assert max(nfev(1e-2, 0.0), nfev(0.0, 1e-2)) < nfev(0.0, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nelder-mead", "paper-rpss"])
def test_float32_converges_and_stays_float32(method):
    with jax.numpy_rank_promotion("raise"):
        result = rpss.minimize(SHAPES["rosenbrock"], [-1.2, 1], method=method, max_evals=10**6)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_scale_gives_the_edges_when_asked_to():
    solver = rpss.PaperPSS(edge=None)
    points = solver.ask(solver.init([1.0, 2.0], scale=[0.5, 0.25]))
    assert points.tolist() == [[1, 2], [1.5, 2], [1, 2.25]]


@jax.jit
def points_asked(x0, lower, upper, seed):
    solver = rpss.PaperRPSS(patience=5)

    def tick(state, _):
        return solver.step(bowl, state), solver.ask(state)

    return jax.lax.scan(tick, solver.init(x0, lower=lower, upper=upper, seed=seed), length=400)[1]


@pytest.mark.slow
@given(
    lower=st.floats(-50, 50),
    width=st.floats(0.01, 100),
    place=st.floats(0, 1),
    seed=st.integers(0, 99),
)
def test_never_asks_for_a_point_outside_the_box(lower, width, place, seed):
    lower, upper, x0 = (np.full(2, lower + share * width, np.float32) for share in (0, 1, place))
    points = np.asarray(points_asked(x0, lower, upper, seed))
    assert ((lower <= points) & (points <= upper)).all()
    assert np.linalg.matrix_rank(points[0, 1:] - points[0, 0]) == 2


@pytest.mark.slow
def test_a_sweep_of_settings_under_vmap_matches_plain_calls(x64):
    def run(damping):
        result = solve("rosenbrock", rpss.PaperRPSS(damping=damping, patience=8))
        return result.nfev, result.fun

    nfev, fun = jax.vmap(run)(jnp.array([0.5, 5.0]))
    plain = np.array([run(0.5), run(5.0)])
    assert nfev.tolist() == plain[:, 0].tolist() and nfev[0] != nfev[1]
    np.testing.assert_allclose(fun, plain[:, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("solver", "setting", "value"),
    [
        (rpss.NelderMead, "expansion", 1.0),
        (rpss.NelderMead, "contraction", 1.0),
        (rpss.NelderMead, "reflection", "one"),
        (rpss.NelderMead, "edge", 0),
        (rpss.NelderMead, "check", "no"),
        (rpss.RMNM, "shrinkage", np.nan),
        (rpss.RMNM, "patience", 2**31),
        (rpss.RSS, "phases", 4),
        (rpss.RSS, "edge_ratio", 2),
        (rpss.PaperPSS, "candidates", 0),
        (rpss.PaperPSS, "attempts_per_interval", 2.5),
        (rpss.PaperPSS, "tolerance", -6),
        (rpss.PaperRPSS, "last_restart", 0),
        (rpss.PaperRPSS, "damping", -1),
    ],
)
def test_a_bad_setting_is_named(solver, setting, value):
    with pytest.raises(ValueError, match=f"`{setting}`"):
        solver(**{setting: value})
