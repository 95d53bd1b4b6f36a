"""The reference loop, which accelerators run, finds what the CPU's fast forms find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._base.hooks import SWITCH
from rpss_jax._run import plan
from rpss_jax._solvers.names import METHODS
from tests.checks import assert_same_bits
from tests.functions import sphere

CENTRES = np.random.default_rng(0).uniform(-1, 1, (5, 2))


def bumpy(x, centre):
    return ((x - centre) ** 2 * np.array([1, 3]) + 0.1 * (x - centre) ** 4).sum() + 1


def sorted_bumpy(x, centre):  # no native function can hold a sort
    return bumpy(centre + jnp.sort(x - centre), centre)


def search(centres=CENTRES, fun=bumpy, **keywords):
    keywords = {"lower": [-2, -2], "upper": [2, 2], "starts": 2, "max_evals": 120, **keywords}
    keywords.setdefault("fuse", None if "host" in keywords else True)
    return rpss.minimize_batch(fun, args=(centres,), **keywords).runs


LAUNCHERS = {
    "plain": search,
    "apart": lambda **keywords: search(fuse=False, **keywords),
    "traced": lambda **keywords: jax.jit(lambda centres: search(centres, **keywords))(CENTRES),
    "mesh": lambda **keywords: search(mesh=jax.make_mesh((1,), ("d",)), **keywords),
    "host": lambda **keywords: search(host=True, **keywords),
}


def compare(run, form, plans, monkeypatch):
    fast = run()
    monkeypatch.setenv(SWITCH, "0")
    # A narrow block, so that the reference loop must refill its lanes.
    monkeypatch.setattr(plan, "_ACCELERATOR_LANES", 4)
    reference = run()
    assert [each.block.form for each in plans] == [form, "reference"]
    np.testing.assert_allclose(reference.fun, fast.fun, rtol=1e-6)
    np.testing.assert_allclose(reference.x, fast.x, atol=1e-4)
    # Rounding may decide a descent's last step, but not many.
    assert np.mean(reference.nfev == fast.nfev) >= 0.8
    assert np.mean(reference.status == fast.status) >= 0.8


def cases():
    for launcher in LAUNCHERS:
        for method in METHODS:
            marks = [pytest.mark.slow, *[pytest.mark.essential] * (method == "pss")]
            yield pytest.param(launcher, method, marks=marks)


@pytest.mark.parametrize(("launcher", "method"), list(cases()))
def test_it_visits_what_lanes_in_turns_visit(x64, launcher, method, plans, monkeypatch):
    compare(lambda: LAUNCHERS[launcher](method=method), "in turns", plans, monkeypatch)


@pytest.mark.slow
@pytest.mark.essential
@pytest.mark.parametrize(("form", "problems", "starts"), [("at once", 5, 2), ("one lane", 1, 1)])
def test_it_visits_what_the_other_forms_visit(x64, form, problems, starts, plans, monkeypatch):
    def run():
        return search(CENTRES[:problems], sorted_bumpy, method="pss", starts=starts)

    compare(run, form, plans, monkeypatch)


@pytest.mark.slow
def test_the_form_follows_the_default_device(plans, monkeypatch):
    def trace():
        jax.eval_shape(lambda x0: rpss.minimize(sphere, x0, method="nelder-mead").x, np.zeros(2))

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    trace()
    with jax.default_device(jax.devices("cpu")[0]):
        trace()
    assert [each.block.form for each in plans] == ["reference", "in turns"]


def test_a_mistyped_switch_is_named(monkeypatch):
    monkeypatch.setenv(SWITCH, "off")
    with pytest.raises(ValueError, match=f"{SWITCH} must be 0 or 1"):
        search()


@pytest.mark.slow
@pytest.mark.essential
def test_a_search_that_outlasts_its_first_call_goes_on(x64, calls, monkeypatch):
    whole = search(method="pss")
    calls.clear()
    monkeypatch.setattr("rpss_jax._run.run._MOST_ROUNDS", 1)
    assert_same_bits(search(method="pss"), whole)
    assert len(calls) > 2 and calls[0].reports[0].busy
