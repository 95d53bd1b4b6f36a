"""Solvers on disk: they spare a compilation, change no bit, and run only if they are sound."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._jax import interfaces
from rpss_jax._run import disk
from tests.functions import sphere

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.FOLDER, str(tmp_path / "cache"))
    return tmp_path / "cache" / "solvers"


def was_built(name="double"):
    built = []

    def build():
        built.append(name)
        return jax.jit(lambda x: 2 * x).lower(np.float32(0)).compile()

    assert disk.stored(name, jax.devices("cpu")[0], build)(np.float32(4)) == 8
    return bool(built)


def test_a_program_is_built_once(folder):
    assert [was_built(), was_built(), was_built("another")] == [True, False, True]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(disk, "_processor", lambda: "another"),
        lambda patch: patch.setattr(disk, "CODE_TAG", "another"),
        lambda patch: patch.setattr(jaxlib, "__version__", "0.0"),
        lambda patch: patch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " "),
    ],
)
def test_other_surroundings_have_their_own(folder, change, monkeypatch):
    was_built()
    change(monkeypatch)
    assert was_built()


def _flipped(file, other):
    contents = bytearray(file.read_bytes())
    contents[len(contents) // 2] ^= 1
    file.write_bytes(contents)


@pytest.mark.parametrize(
    "spoil",
    [
        _flipped,
        lambda file, other: file.write_bytes(file.read_bytes()[:100]),
        lambda file, other: file.write_bytes(b""),
        lambda file, other: file.write_bytes(other.read_bytes()),
        pytest.param(lambda file, other: file.chmod(0o666), marks=posix),
        pytest.param(lambda file, other: file.parent.chmod(0o777), marks=posix),
        pytest.param(lambda file, other: file.symlink_to(file.replace(other)), marks=posix),
    ],
)
def test_a_file_that_is_not_sound_is_never_loaded(folder, spoil, monkeypatch):
    was_built("other")
    (other,) = folder.iterdir()
    was_built()
    spoil(*set(folder.iterdir()) - {other}, other)
    opened = []
    monkeypatch.setattr(disk.pickle, "loads", opened.append)
    assert was_built() and not opened


@posix
def test_the_folder_is_private_and_another_users_is_not_read(folder, monkeypatch):
    was_built()
    assert [each.stat().st_mode & 0o777 for each in (folder, *folder.iterdir())] == [0o700, 0o600]
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert was_built()


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    was_built("a")
    (first,) = folder.iterdir()
    monkeypatch.setattr(disk, "_MOST_BYTES", 2.5 * first.stat().st_size)
    was_built("b")
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    assert not was_built("a") and was_built("c")
    assert len(list(folder.iterdir())) == 2 and not was_built("a")


def test_a_disk_that_cannot_be_written_only_costs_time(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert was_built() and not list(folder.iterdir())
    (folder / "file").touch()
    monkeypatch.setenv(disk.FOLDER, str(folder / "file" / "below"))
    assert was_built() and was_built()


def test_it_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(disk.FOLDER, "0")
    assert was_built() and was_built() and not list(tmp_path.iterdir())


def test_the_users_own_code_is_never_stored(folder):
    class Mine(rpss.NelderMead):
        pass

    for solver in (Mine(), rpss.RPSS(neighbourhoods=(lambda site: None,))):
        assert was_built(jax.tree.structure(solver)) and not folder.exists()
    assert was_built(jax.tree.structure(rpss.RPSS())) and list(folder.iterdir())


@pytest.mark.slow
def test_a_missing_interface_of_jax_costs_only_speed(folder, monkeypatch):
    def gone(module, name):
        raise interfaces.Missing(name)

    monkeypatch.setattr(interfaces, "_found", gone)
    monkeypatch.setattr(interfaces, "synchronous_cpu", interfaces.synchronous_cpu.__wrapped__)

    def search(x0, **keywords):
        return rpss.minimize(lambda x: sphere(x) ** 3, x0, method=rpss.RSS(), **keywords).x

    x0 = np.zeros(1, np.float32)
    for found in (search(x0), search(x0, fuse=True), jax.jit(search)(x0)):
        np.testing.assert_allclose(found, 1, atol=0.1)


@pytest.mark.slow
def test_two_processes_at_once_and_a_third_after_them_give_the_same_bits(folder, tmp_path):
    script = tmp_path / "secret_script.py"
    script.write_text("""
import jax, numpy as np, rpss_jax as rpss
compiles = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, fun_name="", **__: compiles.append(
        event.endswith("backend_compile_duration") and "_evaluate" not in fun_name))
def secret_model(t, a, b):
    return a * t**b
fit = rpss.curve_fit(secret_model, [1.0, 2, 3, 4], [2.1, 5.5, 10.5, 15.918273], [1, 1])
print(np.asarray(fit.x).tobytes().hex(), fit.nfev, sum(compiles))
""")
    command = [sys.executable, script]
    both = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    said = [each.communicate()[0].split() for each in both]
    said.append(subprocess.check_output(command, text=True).split())
    assert said[0][:2] == said[1][:2] == said[2][:2]
    # The third process compiles the model, but no solver.
    assert int(said[0][2]) + int(said[1][2]) > 0 == int(said[2][2])
    files = [file.read_bytes() for file in folder.iterdir()]
    assert len(files) == 2
    assert not any(b"secret" in each or np.float32(15.918273).tobytes() in each for each in files)


def fused_fit(model, **keywords):
    """Fit a line of slope 3 as a new process would, with nothing but the folder to go by."""
    jax.clear_caches()
    times = np.arange(1.0, 5)
    return rpss.curve_fit(model, times, 3 * times, [1], fuse=True, method="lm", **keywords).x[0]


@pytest.mark.slow
def test_a_fused_program_is_loaded_for_the_same_model_and_for_no_other(folder, compiles):
    def through_a_rule(factor):
        scaled = jax.custom_jvp(lambda value: factor * value)
        scaled.defjvp(lambda given, change: (factor * given[0], factor * change[0]))
        return lambda t, slope: scaled(slope) * t

    assert fused_fit(lambda t, slope: 2.0 * slope * t) == pytest.approx(1.5, rel=1e-4)
    stored = set(folder.iterdir())
    compiles.clear()
    assert fused_fit(lambda t, slope: 6.0 * slope * t) == pytest.approx(0.5, rel=1e-4)
    assert len(compiles) <= 1 and set(folder.iterdir()) == stored  # the model alone, for its errors
    for model, slope in [
        (lambda t, slope: slope**2 * t, 3**0.5),
        (lambda t, slope: slope**3 * t, 3 ** (1 / 3)),
        (through_a_rule(2.0), 1.5),
        (through_a_rule(6.0), 0.5),
        (lambda t, slope: jnp.piecewise(t, [t > 0], [lambda t: 2.0 * t, 0]) * slope, 1.5),
        (lambda t, slope: jnp.piecewise(t, [t > 0], [lambda t: 6.0 * t, 0]) * slope, 0.5),
    ]:
        assert fused_fit(model) == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "around",
    [
        lambda f: f,
        jax.jit,
        lambda f: jax.custom_jvp(f),
        lambda f: lambda t: jax.lax.scan(lambda t, _: (f(t), None), t, length=1)[0],
        lambda f: lambda t: jax.lax.cond(t[0] > 0, f, lambda t: t, t),
    ],
    ids=["plain", "jit", "custom_jvp", "scan", "cond"],
)
def test_no_file_holds_the_users_numbers(around, folder):
    number, array = np.float32(1.2345678), np.float32([1.0918273, 1.1827364, 1.2736455, 1.3645546])

    def shifted(t):
        return t + (number * array - number - array)

    if isinstance(wrapped := around(shifted), jax.custom_jvp):
        wrapped.defjvp(lambda given, change: (shifted(*given), change[0]))
    assert fused_fit(lambda t, slope: slope * wrapped(t)) > 3
    for file in folder.iterdir() if folder.exists() else []:
        assert not any(each.tobytes() in file.read_bytes() for each in (number, *array))


@pytest.mark.slow
def test_it_works_beside_the_cache_of_jax(tmp_path):
    script = "import rpss_jax as r; assert r.curve_fit(lambda t, a: a * t, [1, 2], [2, 5]).success"
    of_jax = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES": "-1",
    }
    # The second process is served by JAX, and the third by whatever the second has kept.
    for name in "abb":
        environment = os.environ | of_jax | {disk.FOLDER: str(tmp_path / name)}
        assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
