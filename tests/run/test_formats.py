"""Files of every version open, and a change to the code orphans none."""

import dataclasses
import json
import shutil
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._result.storage import VERSION
from rpss_jax._run.checkpoints import contents
from tests import fixtures
from tests.checks import assert_same_bits
from tests.run.test_long_runs import Fragile, after, batch, search

VERSIONS = range(1, VERSION + 1)
GOES_ON = "another release.*goes on from its best point"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def upgrade(monkeypatch):
    """Calling it stands for installing another release."""
    return lambda: monkeypatch.setattr(contents, "code_tag", lambda: "another release")


def version_of(file):
    with np.load(file, allow_pickle=False) as archive:
        return json.loads(dict(archive)["header.json"])["version"]


@pytest.mark.parametrize("version", VERSIONS)
def test_results_of_every_version_load_and_hold_no_pickle(version):
    assert version_of(fixtures.file("result", version)) == version
    saved = rpss.Result.load(fixtures.file("result", version))
    assert saved.status is Status.CONVERGED and saved.history.fun[0, -1] == saved.fun
    assert_allclose([saved.x["a"], *saved.x["b"]], 1, atol=1e-6)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", fixtures.SEARCHES)
@pytest.mark.slow
@pytest.mark.essential
def test_checkpoints_of_every_version_finish_and_count_on(name, version, path, upgrade):
    assert version_of(shutil.copy(fixtures.file(name, version), path)) == version
    fun = Fragile()
    upgrade()
    with pytest.warns(UserWarning, match=GOES_ON):
        result = fixtures.search(name, fun, checkpoint=path)
    assert_allclose(result.x, 1, atol=1e-3 if "paper" in name else 1e-6)
    # One call compares the functions.
    assert len(fun.values) == result.nfev - fixtures.SAVED_EVALUATIONS + 1
    assert version_of(path) == VERSION


@pytest.mark.parametrize("version", VERSIONS[1:])
@pytest.mark.parametrize("name", fixtures.STOPPED)
@pytest.mark.slow
@pytest.mark.essential
def test_checkpoints_lose_nothing_that_the_user_owns(name, version, path, upgrade):
    assert version_of(shutil.copy(fixtures.file(f"checkpoint-{name}", version), path)) == version
    saved = rpss.Result.load(fixtures.file(f"result-{name}", version))
    upgrade()
    with pytest.warns(UserWarning, match=GOES_ON):
        result = fixtures.STOPPED[name](checkpoint=path)
    before, after = saved.runs, result.runs
    done = before.status != Status.STOPPED
    assert done.any() == (name == "batch") and not done.all()
    for field in dataclasses.fields(before):
        assert_array_equal(getattr(after, field.name)[done], getattr(before, field.name)[done])
    assert (after.fun <= before.fun).all() and (after.nfev[~done] > before.nfev[~done]).all()
    assert np.all(result.success) and np.all(result.fun < 1e-5)
    if name == "team":
        past = saved.history.nfev < before.nfev[:, None]
        assert_array_equal(result.history.fun[past], saved.history.fun[past])


@pytest.mark.parametrize("version", VERSIONS[1:])
@pytest.mark.parametrize("change", [{"seed": 1}, {"ftol": 0.1}])
def test_an_old_checkpoint_of_another_problem_is_refused(version, change, path):
    shutil.copy(fixtures.file("checkpoint-host", version), path)
    with pytest.raises(ValueError, match="another problem"):
        fixtures.STOPPED["host"](checkpoint=path, **change)


@pytest.mark.slow
def test_another_release_spends_only_the_budget_that_is_left(path, upgrade):
    options = {"method": "rpss", "target": -np.inf, "max_evals": 400, "checkpoint": path}
    first, second = Fragile(), Fragile()
    stopped = search(first, callback=after(3), **options)
    upgrade()
    with pytest.warns(UserWarning, match=GOES_ON):
        result = search(second, **options)
    assert 0 < stopped.nfev < result.nfev == 400 == len(first.values) + len(second.values)
    assert result.fun == min(first.values + second.values)


@pytest.mark.slow
def test_another_release_answers_from_a_finished_file_without_a_call(path, upgrade):
    expected, fun = search(Fragile(), checkpoint=path), Fragile()
    upgrade()
    with warnings.catch_warnings(action="error"):
        assert_same_bits(search(fun, checkpoint=path), expected)
    assert not fun.values


@pytest.mark.slow
@pytest.mark.essential
def test_a_run_that_went_on_from_an_older_file_resumes_to_the_same_bits(path, tmp_path):
    old = fixtures.file("checkpoint-batch", 2)
    with pytest.warns(UserWarning, match=GOES_ON):
        whole = batch(checkpoint=shutil.copy(old, tmp_path / "whole.npz"))
    with pytest.warns(UserWarning, match=GOES_ON):
        stopped = batch(checkpoint=shutil.copy(old, path), callback=after(1))
    assert stopped.nfev.sum() < whole.nfev.sum()
    assert_same_bits(batch(checkpoint=path), whole)


@pytest.mark.slow
@pytest.mark.essential
def test_a_new_default_or_setting_orphans_no_file(path, upgrade):
    class PSS(rpss.PSS):  # as a later release might have it
        jitter: float = 0.3
        novelty: float = 1.0

    search(checkpoint=path, callback=after(2))
    upgrade()
    with pytest.raises(ValueError, match="its `jitter`"):
        search(checkpoint=path, method=PSS(jitter=0.1))
    with pytest.warns(UserWarning, match=GOES_ON):
        assert search(checkpoint=path, method=PSS()).success


@pytest.mark.filterwarnings("ignore:The checkpoint .* another release")
@pytest.mark.slow
@pytest.mark.essential
def test_a_released_fit_goes_on_with_its_own_data_alone(tmp_path, x64):
    path = shutil.copy(fixtures.file("checkpoint-fit", 3), tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        fixtures.fit_decays(fixtures.CENTRES + 1, checkpoint=path)
    resumed, fresh = fixtures.fit_decays(checkpoint=path), fixtures.fit_decays()
    assert resumed.success.all()
    assert_allclose(resumed.x, fresh.x, rtol=1e-5)
    assert_allclose(resumed.fun, fresh.fun, rtol=1e-5)
    assert_allclose(resumed.stderr, fresh.stderr, rtol=1e-3)
