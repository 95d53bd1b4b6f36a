import os
import platform
import shutil
import signal
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import settings

from rpss_jax._base import hooks
from rpss_jax._run import blocks, disk, launcher, run, runner, traced
from rpss_jax._run.speedups import CpuHooks

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the quick tests' time, and half of that is optimizing machine code."""
    if not hasattr(config, "workerinput"):  # the workers inherit the folder, and share its solvers
        folder = os.environ.get("RPSS_TEST_CACHE") or tempfile.mkdtemp(prefix="rpss-solvers-")
        os.environ[disk.FOLDER] = folder
        if "RPSS_TEST_CACHE" not in os.environ:
            config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if "not slow" in config.option.markexpr and platform.machine() == "x86_64":
        # Unoptimized programs fuse a multiply and an add in different places, so none may.
        flags = "--xla_backend_optimization_level=0 --xla_cpu_max_isa=AVX"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Nearly every example in a docstring compiles a program of its own."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)
        if isinstance(item, pytest.DoctestItem) or item.get_closest_marker("device"):
            item.add_marker(pytest.mark.essential)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def dtype(request):
    """Each dtype, with JAX in the mode that goes with it."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def as_a_large_batch(monkeypatch):
    """Compile the bookkeeping and the stages after the search, in blocks of 8 problems."""
    for owner in (hooks.Hooks, CpuHooks):
        monkeypatch.setattr(owner, "works_on_the_device", lambda *_: True)
        monkeypatch.setattr(owner, "compiles_a_stage", lambda *_: True)
    monkeypatch.setattr(runner, "_LEAST_FUSED", 8)
    for name in ("_WIDTHS_ON_A_CPU", "_WIDTHS_ELSEWHERE"):
        monkeypatch.setattr(blocks, name, (8,))


def _spy(monkeypatch, owner, name, seen):
    """Keep in `seen` all that `owner.name` returns."""
    original = getattr(owner, name)

    def spy(*arguments, **keywords):
        seen.append(original(*arguments, **keywords))
        return seen[-1]

    monkeypatch.setattr(owner, name, spy)
    return seen


@pytest.fixture
def plans(monkeypatch):
    """The plan of each call since the test began."""
    return _spy(monkeypatch, traced, "make_plan", _spy(monkeypatch, run, "make_plan", []))


@pytest.fixture
def calls(monkeypatch):
    """The reply to each call of a compiled loop."""
    return _spy(monkeypatch, launcher.DeviceLauncher, "call", [])


@pytest.fixture
def programs(monkeypatch):
    """The program of each plain call."""
    seen, cached = [], launcher.cached

    def spy(*arguments):
        kept = cached(*arguments)
        seen.append(kept.program)
        return kept

    monkeypatch.setattr(launcher, "cached", spy)
    return seen


@pytest.fixture
def compiles():
    """The durations of the compilations since the test began."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session", autouse=True)
def keyboard():
    """A shell starts its background jobs with SIGINT ignored, but the tests of Ctrl-C need it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
