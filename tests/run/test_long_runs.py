"""Callbacks, the progress bar, Ctrl-C, checkpoints and saved results."""

import collections
import dataclasses
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import types
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._result.storage import VERSION
from tests.checks import assert_same_bits
from tests.fixtures import valley

ROOT = Path(__file__).parents[2]


def search(fun=rosen, x0=(-1.2, 1.0), **options):
    return rpss.minimize(fun, x0, **{"method": "pss", "host": True, "starts": 4, **options})


def jax_search(fun=valley, **options):
    return rpss.minimize(fun, [-1.2, 1.0], args=(1.0,), starts=3, history=True, **options)


def batch(problems=40, **options):
    centres = np.linspace(0.5, 2, problems)
    return rpss.minimize_batch(valley, [-1.2, 1.0], args=(centres,), method="pss", **options)


class Fragile:
    """Rosenbrock's function, which raises `error` in place of call number `limit`."""

    def __init__(self, limit=None, error=ZeroDivisionError):
        self.limit, self.error, self.values = limit, error, []

    def __call__(self, x):
        if len(self.values) == self.limit:
            raise self.error
        self.values.append(rosen(x))
        return self.values[-1]


def after(calls):
    counter = itertools.count(1)
    return lambda _: next(counter) >= calls


def run_script(text, *arguments):
    # A session of its own, so that the script can signal its whole group, as a terminal does.
    command = [sys.executable, "-c", text, *map(str, arguments)]
    return subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=600, start_new_session=True
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("call", [search, jax_search, batch])
@pytest.mark.slow
def test_a_callback_sees_the_result_so_far_and_changes_nothing(call):
    seen = []
    result = call(callback=seen.append)
    assert_same_bits(result, call())
    assert_same_bits(seen[-1], result)
    assert np.all(np.diff([each.nfev for each in seen], axis=0) >= 0)
    if call is not batch:
        assert seen[0].status == Status.RUNNING and seen[0].fun > result.fun


def raise_stop_iteration(_):
    raise StopIteration


@pytest.mark.parametrize(
    "callback",
    [lambda _: True, lambda r: r.fun < 99, lambda r: jnp.less(r.fun, 99), raise_stop_iteration],
)
def test_a_callback_stops_the_search(callback):
    result = search(callback=callback)
    assert result.status == Status.STOPPED and not result.success and result.nfev < 50


@pytest.mark.parametrize("answer", [1, "done", [None], np.ones(2, bool), np.float64(1), False])
def test_what_is_merely_truthy_does_not(answer):
    assert search(callback=lambda _: answer).status == Status.CONVERGED


def test_the_bar_shows_evaluations_and_the_best_value(capsys):
    result = search(progress=True, max_evals=50)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "50/50" in last and f"best={result.fun:.6g}" in last
    search(max_evals=50)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.essential
def test_the_bar_of_a_batch_counts_problems(capsys):
    batch(progress=True)
    assert "40/40" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.notebooks
def test_the_bar_shows_in_a_notebook():
    import nbclient
    import nbformat

    cell = nbformat.v4.new_code_cell(
        "import rpss_jax as rpss\n"
        "rpss.minimize(abs, 1.0, method='pss', host=True, max_evals=9, progress=True);"
    )
    nbclient.execute(nbformat.v4.new_notebook(cells=[cell]))
    shown = json.dumps(cell.outputs)
    assert ("best=" in shown or "widget" in shown) and "IProgress" not in shown


@given(st.integers(1, 150))
def test_an_interrupt_in_mid_tick_keeps_every_value_so_far(limit):
    fun = Fragile(limit, KeyboardInterrupt)
    result = search(fun)
    assert (result.status, result.nfev) == (Status.INTERRUPTED, limit)
    assert result.fun == min(fun.values) == rosen(result.x)


def test_an_interrupt_with_nothing_to_keep_passes_through():
    with pytest.raises(KeyboardInterrupt):
        search(Fragile(0, KeyboardInterrupt))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
def test_real_ctrl_c_returns_the_best_point_ends_the_workers_and_twice_breaks_a_loop(path):
    script = """
import multiprocessing, os, signal, sys
from rpss_jax._run import interrupts
from tests.run.test_long_runs import search
signal.signal(signal.SIGINT, signal.default_int_handler)
interrupts._SECONDS_TO_INSIST = 1e9  # so that a busy machine does not decide the test
def press(so_far):
    os.killpg(0, signal.SIGINT)
for options in ({"workers": 2, "checkpoint": sys.argv[1]}, {}, {}):
    result = search(callback=press, **options)
    print(result.status.name, result.fun < 25, multiprocessing.active_children(), flush=True)
"""
    ended = run_script(script, path)
    assert ended.stdout == "INTERRUPTED True []\n"
    assert "press Ctrl-C twice" in ended.stderr and ended.stderr.count("Traceback") == 1
    assert ended.returncode == -signal.SIGINT
    assert_same_bits(search(checkpoint=path), search())


@pytest.mark.slow
@given(st.integers(1, 300), st.sampled_from([ZeroDivisionError, StopIteration]))
def test_a_mended_function_resumes_to_the_same_bits(tmp_path_factory, limit, error):
    path, mended = tmp_path_factory.mktemp("run") / "run.npz", Fragile()
    with pytest.raises(error):
        search(Fragile(limit, error), checkpoint=path)
    result = search(mended, checkpoint=path)
    assert_same_bits(result, search())
    # One call compares the functions, and at most three repeat the broken tick.
    assert 1 <= len(mended.values) - (result.nfev - limit) <= 4


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
def test_a_killed_process_resumes_to_the_same_bits(path):
    script = """
import os, signal, sys, time
from tests.run.test_long_runs import rosen, search
def doomed(x):
    time.sleep(0.01)
    if os.path.exists(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    return rosen(x)
search(doomed, checkpoint=sys.argv[1])
"""
    assert run_script(script, path).returncode == -signal.SIGKILL
    fun = Fragile()
    result = search(fun, checkpoint=path)
    assert_same_bits(result, search())
    assert 1 < len(fun.values) < result.nfev


@pytest.mark.slow
@pytest.mark.essential
def test_a_jax_search_stopped_again_and_again_ends_with_the_same_bits(path):
    counts = [jax_search(checkpoint=path, callback=after(3)).nfev for _ in range(3)]
    result = jax_search(checkpoint=path)
    assert counts[0] < counts[1] < counts[2] < result.nfev
    assert_same_bits(result, jax_search())


@pytest.mark.slow
def test_starts_that_share_and_stop_together_resume_from_many_interrupts(path):
    options = {"method": "rpss", "starts": 10, "target": 1e-9}
    results = [search(Fragile(97, KeyboardInterrupt), checkpoint=path, **options) for _ in range(4)]
    assert [each.status for each in results] == [Status.INTERRUPTED] * 4
    assert_same_bits(search(checkpoint=path, **options), search(**options))


@pytest.mark.slow
def test_a_jax_objective_that_raises_leaves_a_checkpoint(path):
    fun = Fragile(60)

    def simulated(x):
        return jax.pure_callback(lambda x: np.float32(fun(np.asarray(x))), x[0], x)

    options = {"fun": simulated, "host": False, "starts": 1}
    with pytest.raises(Exception, match="ZeroDivisionError"):
        search(**options, checkpoint=path, callback=lambda _: None)
    fun.limit, fun.values = None, []
    result = search(**options, checkpoint=path)
    assert len(fun.values) < result.nfev
    assert_same_bits(result, search(**options))


@pytest.mark.slow
def test_a_batch_resumes_on_another_number_of_cores(path, monkeypatch):
    monkeypatch.setattr("rpss_jax._run.speedups.choice.cores", lambda: 3)
    stopped = batch(20_000, checkpoint=path, callback=after(1))
    assert Status.STOPPED in stopped.status and stopped.nfev.any()
    monkeypatch.setattr("rpss_jax._run.speedups.choice.cores", lambda: 1)
    assert_same_bits(batch(20_000, checkpoint=path), batch(20_000))


@pytest.mark.slow
def test_a_host_batch_resumes_in_the_middle_of_its_queue(path):
    def call(fun, **options):
        x0 = np.linspace(-1, 1, 600).reshape(300, 2)
        options |= {"method": "pss", "host": True, "max_evals": 10}
        return rpss.minimize_batch(fun, x0, in_axes={"x0": 0}, **options)

    with pytest.raises(ZeroDivisionError):
        call(Fragile(2700), checkpoint=path)
    assert_same_bits(call(rosen, checkpoint=path), call(rosen))


@pytest.mark.slow
def test_a_mesh_resumes_and_refuses_another_size(path):
    script = """
import jax, sys, pytest
jax.config.update("jax_num_cpu_devices", 2)
from tests.run.test_long_runs import after, assert_same_bits, batch
def mesh(size):
    return jax.make_mesh((size,), ("d",), devices=jax.devices()[:size])
stopped = batch(4, mesh=mesh(2), checkpoint=sys.argv[1], callback=after(1))
with pytest.raises(ValueError, match="`mesh` of size 2"):
    batch(4, mesh=mesh(1), checkpoint=sys.argv[1])
result = batch(4, mesh=mesh(2), checkpoint=sys.argv[1])
assert stopped.nfev.sum() < result.nfev.sum()
assert_same_bits(result, batch(4, mesh=mesh(2)))
"""
    ended = run_script(script, path)
    assert ended.returncode == 0, ended.stderr


def test_a_finished_checkpoint_answers_without_a_call(path):
    expected = search(Fragile(), checkpoint=path)
    fun = Fragile()
    assert_same_bits(search(fun, checkpoint=path), expected)
    assert not fun.values and os.listdir(path.parent) == [path.name]


def shifted(x, shift):
    return rosen(x - shift["by"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": [1.0, 1.0]}, "`x0`"),
        ({"x0": [-1.2, 1.0, 0.0]}, "shape"),
        ({"seed": 1}, "`seed`"),
        ({"upper": 9}, "bounds"),
        ({"max_evals": 999}, "`max_evals`"),
        ({"target": 0}, "`target`"),
        ({"starts": 2}, "`starts`"),
        ({"xtol": 0.1}, "tolerances"),
        ({"scale": 2}, "`scale`"),
        ({"history": True}, "`history`"),
        ({"method": "rpss"}, "`method`"),
        ({"method": rpss.PSS(jitter=0.1)}, "`method`"),
        ({"args": ({"by": np.ones(2)},)}, "`args`"),
        ({"fun": lambda x, shift: 2 * shifted(x, shift)}, "`fun` gave"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_left_alone(path, change, words):
    problem = {"fun": shifted, "args": ({"by": np.zeros(2)},), "checkpoint": path}
    search(**problem, callback=after(2))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*{words}"):
        search(**problem | change)
    assert path.read_bytes() == before


def test_a_change_in_what_fun_closes_over_is_noticed(path):
    def scaled(factor):
        return lambda x: factor[0] * rosen(x)

    search(scaled(np.ones(1)), checkpoint=path)
    with pytest.raises(ValueError, match="`fun` gave"):
        search(scaled(np.full(1, 2.0)), checkpoint=path)


def test_args_may_hold_any_object(path):
    def call():
        tangle = {"lock": threading.Lock(), "names": {"a", "b"}, "key": jax.random.key(0)}
        holder = types.SimpleNamespace(tangle=tangle, loop=[])
        holder.loop += [holder, holder.loop, holder.loop]
        return search(lambda x, *_: rosen(x), args=(tangle, holder, path), checkpoint=path)

    assert_same_bits(call(), call())


@pytest.mark.slow
@pytest.mark.essential
def test_a_jax_function_may_be_rewritten_but_not_changed(path):
    expected = jax_search(checkpoint=path)
    with pytest.raises(ValueError, match="`fun` gave"):
        jax_search(lambda x, centre: valley(x, centre) + 1e-3, checkpoint=path)
    rewritten = jax_search(lambda x, centre: jnp.abs(valley(x, centre)), checkpoint=path)
    assert_same_bits(rewritten, expected)


def flip_a_bit_of_data(data):
    place = data.index(b"\n", data.rindex(b"\x93NUMPY")) + 3
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: b"notes", lambda data: data[:-99], flip_a_bit_of_data]
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(path, damage):
    search(checkpoint=path)
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        search(checkpoint=path)
    assert path.read_bytes() == before


def test_a_later_version_and_the_other_kind_of_file_are_named(path):
    search().save(path)
    with pytest.raises(ValueError, match="holds a result, not a checkpoint"):
        search(checkpoint=path)
    with zipfile.ZipFile(path, "w") as archive:
        header = {"format": "rpss-jax", "version": VERSION + 1, "kind": "result"}
        archive.writestr("header.json", json.dumps(header))
    with pytest.raises(ValueError, match=f"version {VERSION + 1}"):
        rpss.Result.load(path)


def test_a_path_that_cannot_be_written_is_refused_before_the_search(path):
    with pytest.raises(FileNotFoundError, match="missing"):
        search(pytest.fail, checkpoint=path.parent / "missing" / "run.npz")
    with pytest.raises(TypeError, match="`checkpoint` must be a path"):
        search(pytest.fail, checkpoint=True)


def test_a_failed_save_keeps_the_old_file_and_the_search(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    search(checkpoint=path, callback=after(2))
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same_bits(search(checkpoint=path), search())
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("call", [search, jax_search, batch])
def test_a_result_comes_back_from_its_file(call, path):
    result = call()
    result.save(path)
    loaded = rpss.Result.load(path)
    assert_same_bits(loaded, result)
    assert list(map(type, jax.tree.leaves(loaded))) == list(map(type, jax.tree.leaves(result)))
    assert repr(loaded) == repr(result)


def holding(x):
    result = search(max_evals=4)
    runs = dataclasses.replace(result.runs, x=jax.tree.map(lambda leaf: np.stack([leaf] * 4), x))
    return dataclasses.replace(result, x=x, runs=runs)


ARRAYS = st.builds(np.full, st.sampled_from([(), (2,), (1, 3)]), st.floats(), st.just(float))
TREES = st.recursive(
    ARRAYS | st.none() | st.just(np.ones(2, jnp.bfloat16)),
    lambda part: (
        st.lists(part, max_size=3)
        | st.tuples(part, part)
        | st.dictionaries(st.text(max_size=3), part, max_size=3)
        | st.dictionaries(st.integers(), part, max_size=3)
    ),
    max_leaves=6,
)


@given(TREES)
def test_dicts_lists_and_tuples_come_back_as_they_were(tmp_path_factory, x):
    path, result = tmp_path_factory.mktemp("result") / "result.npz", holding(x)
    result.save(path)
    assert_same_bits(rpss.Result.load(path), result)


class Line(NamedTuple):
    slope: Any
    rest: Any


def test_like_restores_classes_and_must_match(path):
    x = Line(np.ones(2), collections.OrderedDict(b=np.array(2.0), a=np.array(3.0)))
    result = holding(x)
    result.save(path)
    plain = rpss.Result.load(path).x
    assert plain._fields == Line._fields and plain.rest == {"b": 2, "a": 3}
    like = Line([0, 0], collections.OrderedDict(b=0.0, a=0.0))
    assert_same_bits(rpss.Result.load(path, like=like), result)
    for wrong in (like._replace(slope=np.ones(3)), like._replace(rest=None)):
        with pytest.raises(ValueError, match="`like` holds"):
            rpss.Result.load(path, like=wrong)
