import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from PIL import Image

import rpss_jax as rpss
from rpss_jax import plot
from tests.made_up import made_up_result

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

CHARTS = [plot.convergence, plot.waterfall, plot.ecdf]
BOX = {"lower": [-4.0, -2.0], "upper": [4.0, 6.0]}
HARD = {
    "one start": [[3, 2, 1]],
    "one evaluation": [[3], [4]],
    "negative": [[1e9, -1, -5], [-1, -2, -2]],
    "zeros": [[0, 0], [0, 0]],
    "down to zero": [[1e3, 1e-300, 0]],
    "some not finite": [[np.inf, 2, 1], [np.nan, np.nan, np.nan], [1, -np.inf, -np.inf]],
    "none finite": [[np.inf, np.inf], [np.nan, np.nan]],
    "huge penalty": [[1.7e308, 5, 1], [1.7e308, 1.7e308, 1.7e308]],
    "10,000 starts": np.random.default_rng(0).normal(size=(10_000, 1)) + np.logspace(3, 0, 40),
}


def new_axes():
    return Figure(figsize=(4, 3), dpi=50).subplots()


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label() == label]
    return found.get_xydata()


def contours(ax):
    return next(each for each in ax.collections if isinstance(each, ContourSet))


def bowl(x, centre=(1.0, 2.0)):
    return (x[0] - centre[0]) ** 2 + 3 * (x[1] - centre[1]) ** 2


def test_submodules_load_at_first_use_and_matplotlib_not_before():
    script = """
import sys, rpss_jax as rpss
assert rpss.problems.get and rpss.neighbourhoods.sweep and "plot" in dir(rpss)
assert not hasattr(rpss, "plots") and "matplotlib" not in sys.modules
assert rpss.plot.convergence and "matplotlib" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("chart", CHARTS)
@pytest.mark.parametrize("values", HARD.values(), ids=HARD)
def test_hard_values_give_a_labelled_chart_with_finite_limits(chart, values):
    ax = new_axes()
    assert chart(made_up_result(values), ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel()
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


@pytest.mark.parametrize("chart", CHARTS)
def test_makes_its_own_figure_names_each_result_and_changes_no_style(chart):
    pyplot.close(pyplot.figure())  # settles the backend, which is a setting too
    before = dict(matplotlib.rcParams)
    ax = chart({"first": made_up_result([[2, 1]]), "second": made_up_result([[3, 0]])})
    pyplot.close(ax.figure)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]
    assert dict(matplotlib.rcParams) == before


def test_convergence_draws_the_median_and_best_gaps_and_keeps_ended_starts():
    values = [[9, 5, 5], [7, 6, 3], [np.inf, 8, 4]]
    result = made_up_result(values, nfev=[[1, 2, 2], [1, 2, 4], [1, 2, 3]])
    ax = plot.convergence(result, minimum=2, ax=new_axes())
    assert line(ax, "median of 3 starts").tolist() == [[1, 7], [2, 4], [4, 2]]
    assert line(ax, "best start").tolist() == [[1, 5], [2, 3], [4, 1]]
    assert ax.get_yscale() == "log"


def test_the_band_holds_the_middle_four_fifths():
    ax = plot.convergence(made_up_result(np.arange(1, 101)[:, None] + [0, 0]), ax=new_axes())
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {10, 90}


def test_a_gap_of_zero_stays_in_the_picture_and_a_wrong_minimum_is_pointed_out():
    result = made_up_result([[11, 1.5, 1]])
    ax = plot.convergence({"a": result}, minimum=1, ax=new_axes())
    assert line(ax, "a")[:, 1].tolist() == [10, 0.5, 0.5]
    with pytest.warns(UserWarning, match="`minimum` is 2, but a search reached 1"):
        plot.convergence(result, minimum=2, ax=new_axes())


def test_waterfall_sorts_marks_unconverged_starts_and_counts_the_lost():
    result = made_up_result([3, np.inf, -1, 2], converged=[1, 0, 1, 0])
    ax = plot.waterfall(result, ax=new_axes())
    assert line(ax, "1 of 4 not finite")[:3].tolist() == [[1, -1], [2, 2], [3, 3]]
    assert line(ax, "not converged").tolist() == [[2, 2]]


def test_ecdf_charges_a_search_for_all_its_starts():
    ax = plot.ecdf(made_up_result([[9, 4], [7, 0.5]]), minimum=0, targets=[8, 1], ax=new_axes())
    assert ax.lines[0].get_xydata()[:2].tolist() == [[2, 0.5], [4, 1]]


def test_ecdf_takes_each_problems_minimum_from_the_best_method():
    good = [made_up_result([[5, 0]]), made_up_result([[105, 100]])]
    poor = [made_up_result([[5, 0.5]]), made_up_result([[105, 103]])]
    ax = plot.ecdf({"good": good, "poor": poor}, targets=[1], ax=new_axes())
    assert (line(ax, "good")[-1, 1], line(ax, "poor")[-1, 1]) == (1, 0.5)


@settings(max_examples=10)
@given(st.lists(st.lists(st.integers(0, 9), min_size=3, max_size=3), min_size=1, max_size=4))
def test_ecdf_of_a_batch_agrees_with_counting(rows):
    best, targets = np.minimum.accumulate(rows, axis=1), [0, 2, 5]
    batch = jax.tree.map(lambda *parts: np.stack(parts), *(made_up_result([row]) for row in best))
    ax = plot.ecdf(batch, minimum=0, targets=targets, ax=new_axes())
    counted = [np.mean([v <= target for v in column for target in targets]) for column in best.T]
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:3], counted)


def test_mistakes_with_results_are_named():
    result = made_up_result([[2, 1]])
    for chart in (plot.convergence, plot.ecdf):
        with pytest.raises(ValueError, match="history=True"):
            chart(dataclasses.replace(result, history=None))
    for chart in CHARTS:
        with pytest.raises(TypeError, match="result of `minimize`"):
            chart({"a": 3.0})
        with pytest.raises(ValueError, match="empty"):
            chart({})
        with pytest.raises(ValueError, match="`minimum`"):
            chart(result, minimum=np.nan, ax=new_axes())
    with pytest.raises(ValueError, match="one result for each problem"):
        plot.ecdf({"a": [result], "b": [result, result]})
    with pytest.raises(ValueError, match="`targets`"):
        plot.ecdf(result, targets=[])


def test_landscape_slices_through_the_best_point_and_marks_the_minima():
    result = made_up_result([1, 0], np.array([[0.0, 0.2, 0.5], [1.0, 0.7, 0.25]]))
    box = {"lower": 0, "upper": [1, 2, 3]}
    ax = plot.landscape(
        lambda x: x[0] + 10 * x[1] + 100 * x[2], result, **box, variables=(2, 0), ax=new_axes()
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 3), (0, 1))
    assert (contours(ax).zmin, contours(ax).zmax) == pytest.approx((7, 308))
    assert line(ax, "best").tolist() == [[0.25, 1]]
    assert line(ax, "minima").tolist() == [[0.25, 1], [0.5, 0]]


@pytest.mark.slow
def test_the_path_leads_downhill_to_the_minimum_and_a_host_function_stays_in_its_bounds():
    seen = []

    def recorded(x, centre):
        seen.append(x)
        return float(bowl(x, centre))

    keywords = {"args": ((1.0, 0.0),), "lower": [-np.inf, 0.0], "host": True, "resolution": 8}
    ax = plot.landscape(recorded, x0=[-3, 5], **keywords, ax=new_axes())
    path = line(ax, "path")
    np.testing.assert_allclose(path[[0, -1]], [[-3, 5], [1, 0]], atol=1e-2)
    assert np.all(np.diff(bowl(path.T, (1, 0))) <= 0)
    assert np.min(seen, axis=0)[1] == 0
    assert ax.get_xlim()[0] < -3 and ax.get_xlim()[1] > 1


def test_a_host_function_is_drawn_in_float64_whatever_the_mode():
    box = {"lower": [1e9, 0], "upper": [1e9 + 1, 1]}
    ax = plot.landscape(lambda x: x[0] - 1e9, **box, host=True, resolution=4, ax=new_axes())
    assert (contours(ax).zmin, contours(ax).zmax) == (0, 1)


def test_landscape_names_the_leaves_of_a_pytree():
    lower = {"rate": 0.0, "weights": jnp.zeros((2, 2))}
    ax = plot.landscape(
        lambda x: x["rate"] + x["weights"][1, 0],
        lower=lower,
        upper=1,
        variables=(0, 3),
        ax=new_axes(),
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x['rate']", "x['weights'][1, 0]")
    assert contours(ax).zmax == 2


@pytest.mark.parametrize(
    ("fun", "notes"),
    [
        (lambda x: jnp.nan, ["no finite value"]),
        (lambda x: -3.0, ["-3 everywhere"]),
        (lambda x: jnp.where(x[0] > 0, jnp.log(x[1]), jnp.inf), []),
        (lambda x: 1.0 * (x[0] > 0), []),
    ],
)
def test_landscape_copes_with_walls_and_plateaus(fun, notes):
    ax = plot.landscape(fun, **BOX, resolution=16, ax=new_axes())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == notes


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"variables": (0, 0)}, "two different indices"),
        ({"variables": (0, 2)}, "below 2"),
        ({"upper": [4.0, -2.0]}, "fix variable 1"),
        ({"lower": 0.0, "upper": 1.0}, "two variables"),
        ({"upper": None}, "`lower` and `upper`"),
        ({"resolution": 1}, "`resolution`"),
        ({"x0": [0.0, 0.0], "ticks": 0}, "`ticks`"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: float(x[0])}, "host=True"),
    ],
)
def test_mistakes_with_landscapes_are_named(keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        plot.landscape(**{"fun": bowl, **BOX, **keywords}, ax=new_axes())


@pytest.mark.slow
def test_the_animation_shows_candidates_on_the_line_from_the_worst_vertex_and_restarts():
    ax, frames = new_axes(), []
    movie = plot.animation(bowl, [-3.0, 5.0], **BOX, resolution=8, ax=ax)
    for frame in movie.new_frame_seq():
        edges, _, dashes, asked, _ = movie._func(frame)
        phase = ax.get_title("left").split(":")[0]
        frames.append((phase, edges.get_segments(), dashes.get_xydata(), asked.get_xydata()))
    movie._draw_was_started = True
    assert {"build", "reflect", "restart"} <= {phase for phase, *_ in frames}
    on_line = [frame for frame in frames if len(frame[2])]
    assert len(on_line) > 5
    for _, edges, (start, end), asked in on_line:
        assert (len(edges), len(asked)) == (3, 4)
        assert bowl(start) == pytest.approx(bowl(np.vstack(edges).T).max(), rel=1e-4)
        along, offsets = end - start, asked - start
        np.testing.assert_allclose(offsets @ [along[1], -along[0]] / (along @ along), 0, atol=0.02)


@pytest.mark.slow
def test_the_animation_saves_a_frame_for_each_tick(tmp_path):
    method = rpss.PSS(model=False)
    movie = plot.animation(bowl, [-3.0, 5.0], **BOX, method=method, ticks=4, ax=new_axes())
    movie.save(tmp_path / "search.gif", writer="pillow")
    with Image.open(tmp_path / "search.gif") as picture:
        assert picture.n_frames == 4


def test_a_landscape_hatches_what_is_infeasible_on_logarithmic_axes():
    box = {"lower": [1e-3, -1.0], "upper": [1e3, 1.0], "log": [True, False]}
    limits = {"inequalities": lambda x: [x[0] - 10, -x[1]], "equalities": lambda x: x[1] - 0.5}
    ax = plot.landscape(np.sum, **box, **limits, host=True, resolution=40, ax=new_axes())
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    (hatched,) = (each.get_paths()[0] for each in ax.collections if each.get_gid() == "infeasible")
    points = [[100, 0.5], [0.01, -0.5], [0.01, 0.5], [3, 0.5]]
    assert hatched.contains_points(points).tolist() == [True, True, False, False]
