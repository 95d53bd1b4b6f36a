"""The hooks through which the CPU speed-ups enter, and the switch that turns them off.

No other route leads from the reference code to a speed-up.
"""

import os
from collections.abc import Callable
from typing import Any

import jax

from rpss_jax._base.arrays import setting
from rpss_jax._jax.interfaces import is_tested

SWITCH = "RPSS_JAX_SPEEDUPS"  # the environment variable that turns the speed-ups off when it is 0
_MANY_ROWS = 4096  # from this batch size on, work outside the search is compiled too
_FEW_PROBLEMS = 64  # a stage after the search is compiled only if this many problems need it


class Hooks:
    """The decisions that a platform's speed-ups may override.

    These defaults apply no speed-up. An accelerator uses them as they are.
    """

    def replan(self, plan: Any, solver: Any, batch: Any) -> Any:
        """Return a `Plan` for the same teams of starts, adapted to the platform.

        An override may change the form of the loop, the block and the number of threads.
        """
        return plan

    def fuse(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """Return a solver's `step` in the form in which it is traced for ask and tell."""
        return step

    def home(self) -> Any:
        """Return the device for a solver that is compiled separately from `fun`.

        It is a CPU if JAX has one, because Python reads the result of every step.
        """
        has_cpu = "cpu" in (setting("jax_platforms") or "cpu")
        return jax.local_devices(backend="cpu" if has_cpu else None)[0]

    def may_share_a_device(self, objective: Any) -> bool:
        """Return whether a separately compiled `fun` may also run on the `home` device."""
        return False

    def works_on_the_device(self, rows: int) -> bool:
        """Return whether the bookkeeping for this many rows is compiled, or left to NumPy."""
        return rows >= _MANY_ROWS

    def compiles_a_stage(self, wanted: int, problems: int, break_even: int) -> bool:
        """Return whether to compile a stage after the search, rather than run it in NumPy.

        Args:
            wanted: The number of problems that need the stage.
            problems: The number of problems in the batch.
            break_even: The number of problems from which compiling takes a CPU less time than
                running the stage in NumPy.
        """
        return problems >= _MANY_ROWS and wanted >= _FEW_PROBLEMS

    def threads(self) -> int:
        """Return how many blocks of a stage after the search may run at once."""
        return 1

    def compile_fun(self, function: Callable[..., Any], arguments: tuple) -> Any:
        """Compile a `fun` separately from the solver, for arguments shaped like `arguments`."""
        return jax.jit(function).lower(*arguments).compile()


PLAIN = Hooks()
_by_platform: dict[str, Hooks] = {}


def register(platform: str, hooks: Hooks) -> None:
    """Make `hooks` the speed-ups for a kind of device, such as "cpu"."""
    _by_platform[platform] = hooks


def hooks_for(platform: str) -> Hooks:
    """Return the speed-ups for a kind of device, unless they are off or JAX is too new for them."""
    switch = os.environ.get(SWITCH) or "1"
    if switch not in ("0", "1"):
        raise ValueError(f"The environment variable {SWITCH} must be 0 or 1, not {switch!r}.")
    return _by_platform.get(platform, PLAIN) if switch == "1" and is_tested() else PLAIN


def default_platform() -> str:
    """Return the kind of device that a call would now run on, following `jax.default_device`."""
    device = setting("jax_default_device")
    return jax.default_backend() if device is None else getattr(device, "platform", device)
