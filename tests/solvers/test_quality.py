"""The default search on real data and on the paper's functions: a quick part of the benchmarks."""

import jax.numpy as jnp
import numpy as np
import pytest

import rpss_jax as rpss
from benchmarks.fits import fitting_problem, nist
from rpss_jax import problems
from tests.checks import require_data


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BoxBOD", "Eckerle4", "MGH09", "MGH10", "Nelson", "Thurber"])
def test_reaches_nists_certified_sum_from_both_starts(x64, name):
    require_data(nist.FOLDER, "NIST_STRD_DIR")
    regression = nist.load(name)
    for start in regression.starts:
        result = rpss.minimize(regression.loss, start)
        assert result.success
        assert result.fun == pytest.approx(regression.certified_sum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "printed"), [("hartmann6", 2583), ("shekel5", 3624)])
def test_needs_fewer_evaluations_than_the_papers_table_6(x64, name, printed):
    problem = problems.get(name)
    box = {"lower": problem.lower, "upper": problem.upper, "target": problem.target, "starts": 1}
    result = rpss.minimize_batch(problem.fun, seed=np.arange(100), in_axes={"seed": 0}, **box)
    assert result.success.all()
    assert result.nfev.mean() < printed


@pytest.mark.slow
def test_sweeps_solve_a_moved_rastrigin_in_forty_variables(x64):
    problem = problems.get("rastrigin", 40).moved(seed=1)
    result = rpss.minimize(problem.fun, lower=problem.lower, upper=problem.upper)
    assert result.success
    np.testing.assert_allclose(result.x, problem.minimizer, atol=1e-6)


@pytest.mark.slow
def test_fits_spiky_spectra_at_least_as_well_as_their_true_parameters(x64):
    spectra, truth = fitting_problem.make_spectra(2000, seed=5)
    loss, start = fitting_problem.robust_loss, fitting_problem.START
    result = rpss.minimize_batch(loss, start, args=(spectra,), method="pss", scale=0.5)
    at_truth = [loss(*pair, np) for pair in zip(truth, spectra, strict=True)]
    assert np.mean(result.fun < np.array(at_truth)) > 0.99


def test_the_hollow_of_the_first_guess_is_searched_though_other_points_are_lower():
    def needle(x):
        return jnp.minimum(jnp.sum(x**2), 1e5 * jnp.sum((x - 4) ** 2) - 1)

    result = rpss.minimize(needle, [4.01, 3.99], lower=-5, upper=5)
    np.testing.assert_allclose(result.x, 4, atol=1e-4)


@pytest.mark.slow
def test_a_loose_tolerance_does_not_blur_distinct_minima(x64):
    problem = problems.get("hartmann6")  # its two best minima differ by 4%
    box = {"lower": problem.lower, "upper": problem.upper, "ftol": 1e-3}
    result = rpss.minimize_batch(problem.fun, seed=np.arange(50), in_axes={"seed": 0}, **box)
    assert np.mean(result.fun < 0.99 * problem.minimum) > 0.9


@pytest.mark.slow
def test_a_neighbourhood_of_ones_own_is_where_the_search_restarts():
    def far_corner(site):
        return jnp.full((site.samples, 2), 1000.0), jnp.ones(2)

    def two_wells(x):
        return jnp.minimum(jnp.sum(x**2), jnp.sum((x - 1001) ** 2) - 1)

    result = rpss.minimize(two_wells, [1.0, 1.0], method=rpss.RPSS(neighbourhoods=(far_corner,)))
    np.testing.assert_allclose(result.x, 1001, atol=1e-2)


def test_a_neighbourhood_of_the_wrong_shape_is_named():
    solver = rpss.RPSS(neighbourhoods=(lambda site: (site.best, site.width),))
    with pytest.raises(ValueError, match=r"`neighbourhoods\[0\]` must return points of shape"):
        rpss.minimize(jnp.sum, [1.0, 1.0], method=solver)
