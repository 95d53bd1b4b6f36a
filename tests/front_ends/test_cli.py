import json
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpss_jax import problems
from rpss_jax._cli import main
from rpss_jax._cli.options import read_options
from rpss_jax._cli.report import covered

MODEL = """\
import jax, jax.numpy as jnp
from neighbour_of_the_model import CENTRE

print("loading the café's data")

def loss(x):
    return jnp.sum((x - jnp.array(CENTRE)) ** 2)

def plain(x):
    print("called")
    return float(x[0] - CENTRE[0]) ** 2 + float(x[1] - CENTRE[1]) ** 2

def hopeless(x):
    return float("nan")

def broken(x):
    return {}["missing"]

def residuals(x):
    return x

def pair(x):
    return x[0] ** 2 + x[1] ** 2

@jax.jit
def third(x):
    return jnp.asarray(x)[2] ** 2

def picked(x):
    return jnp.sum(x[jnp.array([0, -3])] ** 2)

def padded(x):
    return jnp.sum((x.at[jnp.arange(3)].get(mode="fill", fill_value=1) - 1) ** 2)
"""
ON_HOST = "--host --method pss --x0 0 0 --json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL, encoding="utf-8")
    (tmp_path / "neighbour_of_the_model.py").write_text("CENTRE = [1 + 1e-9, -2]")
    (tmp_path / "typo.py").write_text("x = 1\ndef loss(x:\n")
    (tmp_path / "quits.py").write_text("raise SystemExit(0)")
    (tmp_path / "legacy.py").write_bytes("# café".encode("cp1252"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    return lambda line: (main(line.split()), *capsys.readouterr())


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.slow
def test_solves_shubert_says_why_it_stopped_and_saves_a_plot(run, folder):
    code, out, _ = run("minimize shubert --starts 64 --plot out.png")
    assert code == 0
    for part in (
        "-186.7309088",
        "64 starts",
        "evaluations",
        "compile time",
        "run time",
        "CONVERGED",
    ):
        assert part in out
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_files_function_is_searched_in_float64_within_negative_bounds(run):
    line = "minimize model.py:loss --lower -inf -1.5e0 --upper 5 --x0=-3,-1 --method pss --json"
    began = time.time()
    code, out, err = run(line)
    elapsed = time.time() - began
    report = strict_json(out)
    assert (code, report["success"], report["status"]) == (0, True, "CONVERGED")
    np.testing.assert_allclose(report["x"], [1, -1.5], atol=1e-6)
    assert report["fun"] == pytest.approx(0.25, abs=1e-11)
    assert 0 < report["compile_seconds"] <= elapsed - report["run_seconds"]
    assert "loading" in err


def test_a_host_function_is_called_once_for_each_evaluation(run):
    _, out, err = run(f"minimize model.py:plain {ON_HOST}")
    report = strict_json(out)
    assert err.count("called") == report["nfev"]
    np.testing.assert_allclose(report["x"], [1 + 1e-9, -2], rtol=1e-11)


def test_the_budget_and_the_target_are_passed_on(run):
    code, out, _ = run(f"minimize model.py:plain {ON_HOST} --max-evals 5e0 --target -1e-3")
    assert (code, strict_json(out)["nfev"], strict_json(out)["success"]) == (0, 5, False)
    _, out, _ = run(f"minimize model.py:plain {ON_HOST} --max-evals 5e0 --target 6")
    assert strict_json(out)["status"] == "TARGET_REACHED"


def test_no_finite_value_is_a_failure_in_strict_json(run):
    code, out, _ = run(f"minimize model.py:hopeless {ON_HOST}")
    assert (code, strict_json(out)["fun"], strict_json(out)["status"]) == (
        1,
        None,
        "NO_FINITE_VALUE",
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_reads_a_file_as_windows_saves_it(run, folder, encoding):
    (folder / "saved.py").write_text(MODEL, encoding=encoding, newline="\r\n")
    code, _, err = run(f"minimize saved.py:plain {ON_HOST}")
    assert (code, err.splitlines()[0]) == (0, "loading the café's data")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("minimize shubret", "shubert"),
        ("minimize model.py", "file.py:function"),
        ("minimize branin --size 3", '--size of "branin" must be 2'),
        ("minimize rastrigin --size 3 --x0 1 2", "--x0 has 2 numbers, but there are 3"),
        ("minimize branin --lower 20", "--lower is above --upper"),
        ("minimize branin --x0 one", "'one' is not a number"),
        ("minimize branin --x0 nan 1", "--x0 holds NaN"),
        ("minimize branin --starts -4", "'-4' is not a positive integer"),
        ("minimize branin --method simplex", '"pss"'),
        ("minimize branin --host --float32", "float64"),
        ("minimize branin --plot nowhere/out.png", "does not exist"),
        ("minimize branin --plot out.txt", ".png"),
        ("minimize absent.py:loss --x0 1", "absent.py: No such file"),
        ("minimize model.py:loss", "needs --x0"),
        ("minimize model.py:los --x0 1", "It defines loss, plain"),
        ("minimize model.py:broken --x0 1", "model.py, line 17: KeyError"),
        ("minimize model.py:plain --x0 1 2", "--host"),
        ("minimize model.py:residuals --x0 1 2", "scalar"),
        ("minimize model.py:pair --lower -1 --upper 1", "--size"),
        ("minimize model.py:third --x0 0 0", "reads index 2 of an array of length 2"),
        ("minimize model.py:third --size 2 --lower 0 --upper 1", "is given 2 variables"),
        ("minimize model.py:picked --x0 0 0", "reads index -3"),
        ("minimize typo.py:loss --x0 1", "typo.py, line 2: SyntaxError"),
        ("minimize quits.py:loss --x0 1", "quits.py, line 1: SystemExit"),
        ("minimize legacy.py:loss --x0 1", "UTF-8"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(run, line, cause):
    code, _, err = run(line)
    assert (code, err.count("\n")) == (2, 1)
    assert err.startswith("rpss-jax: error: ") and cause in err


@pytest.mark.slow
def test_a_read_past_the_end_that_says_what_to_give_is_no_mistake(run):
    assert run("minimize model.py:padded --x0 0 0 --method nelder-mead --max-evals 3")[0] == 0


def test_what_a_subprocess_or_a_c_library_prints_stays_out_of_the_json(folder, capfd):
    (folder / "loud.py").write_text(
        "import ctypes, subprocess, sys\n"
        "def loss(x):\n"
        "    subprocess.run([sys.executable, '-S', '-c', 'print(\"from a child\")'])\n"
        "    ctypes.CDLL(None).printf(b'from C')\n"
        "    return float(x @ x)\n"
    )
    main(f"minimize loud.py:loss {ON_HOST} --max-evals 3".split())
    out, err = capfd.readouterr()
    assert strict_json(out)["nfev"] == err.count("from a child") == err.count("from C") == 3


def test_runs_as_a_module_and_lists_the_problems():
    command = [sys.executable, "-m", "rpss_jax", "problems"]
    out = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert [line.split()[0] for line in out.splitlines()[1:]] == list(problems.NAMES)


@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=4), st.sampled_from([" ", ",", ", "])
)
def test_any_numbers_survive_the_command_line(numbers, separator):
    line = f"minimize branin --lower {separator.join(map(repr, numbers))} --json"
    assert read_options(line.split()).lower == numbers


def test_nested_and_overlapping_compiles_are_counted_once():
    assert covered([(1, 2), (0, 4), (3, 6), (10, 11)]) == 7
