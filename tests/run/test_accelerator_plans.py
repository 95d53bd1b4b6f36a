"""How calls are laid out for a GPU. The back end is only pretended, and nothing is run on it."""

import jax
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._run import plan
from tests.functions import sphere
from tests.run.test_long_runs import after
from tests.run.test_pipeline import curves, fits


class Planned(Exception):
    pass


@pytest.fixture
def first_block(monkeypatch):
    def stop(task, number, plan, *_):
        raise Planned(plan)

    def block_of(call):
        with pytest.raises(Planned) as caught:
            call()
        assert caught.value.args[0].shards == 1
        return caught.value.args[0].block

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("rpss_jax._run.run.Stage", stop)
    return block_of


@pytest.mark.parametrize("count", [5, 100, 255])
def test_a_few_curves_are_all_evaluated_in_one_launch(count, first_block):
    block = first_block(lambda: fits(curves(count)))
    assert block.apart and block.lanes >= count


@pytest.mark.parametrize(("count", "lanes"), [(256, 2048), (2000, 2048), (2049, 16384)])
def test_more_curves_stay_on_the_card_in_one_of_a_few_widths(count, lanes, first_block):
    block = first_block(lambda: fits(curves(count)))
    assert (block.apart, block.form, block.lanes) == (False, plan.REFERENCE, lanes)


@pytest.mark.parametrize(("candidates", "apart"), [(1, True), (1024, False)])
def test_a_wide_population_keeps_the_solver_on_the_card(candidates, apart, first_block):
    method = rpss.RPSS(candidates=candidates)
    assert first_block(lambda: rpss.minimize(sphere, np.zeros(3), method=method)).apart == apart


@pytest.mark.slow
@pytest.mark.essential
def test_a_checkpoint_from_a_cpu_is_planned_afresh(tmp_path, request):
    def search(**keywords):
        return fits(curves(300), checkpoint=tmp_path / "run", **keywords)

    assert not search(callback=after(1)).success.all()
    with pytest.warns(UserWarning, match="another kind of device"):
        block = request.getfixturevalue("first_block")(search)
    assert not block.apart and block.lanes >= 256
