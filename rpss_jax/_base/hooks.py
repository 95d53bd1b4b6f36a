"""The only ways in which the CPU speed-ups enter, and the switch that turns them off."""

import os
from collections.abc import Callable
from typing import Any

import jax

from rpss_jax._base.arrays import setting
from rpss_jax._jax.interfaces import is_tested

SWITCH = "RPSS_JAX_SPEEDUPS"
_MANY_ROWS = 4096
_FEW_PROBLEMS = 64


class Hooks:
    """As they stand here they change nothing, and that is what an accelerator gets."""

    def replan(self, plan: Any, solver: Any, batch: Any) -> Any:
        """A `Plan` for the same teams, with perhaps another loop, block and number of threads."""
        return plan

    def fuse(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """A solver's `step`, in the form in which it is traced for ask and tell."""
        return step

    def home(self) -> Any:
        """The device of a solver that is compiled apart: a CPU, as Python reads its every step."""
        has_cpu = "cpu" in (setting("jax_platforms") or "cpu")
        return jax.local_devices(backend="cpu" if has_cpu else None)[0]

    def may_share_a_device(self, objective: Any) -> bool:
        """Whether a `fun` that is compiled by itself may run there too."""
        return False

    def works_on_the_device(self, rows: int) -> bool:
        """Return whether compiled programs, rather than NumPy, keep the books of so many rows."""
        return rows >= _MANY_ROWS

    def compiles_a_stage(self, wanted: int, problems: int, break_even: int) -> bool:
        """Return whether a stage after the search is compiled, for `wanted` of the `problems`.

        From `break_even` problems on, compiling takes a CPU less time than NumPy's steps do.
        """
        return problems >= _MANY_ROWS and wanted >= _FEW_PROBLEMS

    def threads(self) -> int:
        """Return how many blocks of a stage after the search may run at once."""
        return 1

    def compile_fun(self, function: Callable[..., Any], arguments: tuple) -> Any:
        return jax.jit(function).lower(*arguments).compile()


PLAIN = Hooks()
_by_platform: dict[str, Hooks] = {}


def register(platform: str, hooks: Hooks) -> None:
    _by_platform[platform] = hooks


def hooks_for(platform: str) -> Hooks:
    """Return the speed-ups for a kind of device, unless they are off or JAX is too new for them."""
    switch = os.environ.get(SWITCH) or "1"
    if switch not in ("0", "1"):
        raise ValueError(f"The environment variable {SWITCH} must be 0 or 1, not {switch!r}.")
    return _by_platform.get(platform, PLAIN) if switch == "1" and is_tested() else PLAIN


def default_platform() -> str:
    """The kind of device that a call made now runs on. It follows `jax.default_device`."""
    device = setting("jax_default_device")
    return jax.default_backend() if device is None else getattr(device, "platform", device)
