"""Speed-ups for a CPU. They enter only through `Hooks`, and everything works without them."""

from collections.abc import Callable
from typing import Any

from rpss_jax._base.hooks import Hooks
from rpss_jax._jax import interfaces
from rpss_jax._jax.native import PLAIN_OPERATIONS, native_if_safe
from rpss_jax._problem.batch import Batch
from rpss_jax._run.plan import Plan, cores
from rpss_jax._run.speedups.choice import for_a_cpu
from rpss_jax._run.speedups.compiler import compile_alone
from rpss_jax._solvers.solver import Solver


class CpuHooks(Hooks):
    """The hooks that choose the CPU's loops, devices and compiler settings."""

    def replan(self, plan: Plan, solver: Solver, batch: Batch) -> Plan:
        return for_a_cpu(plan, solver, batch)

    def fuse(self, step: Callable[..., Any]) -> Callable[..., Any]:
        return native_if_safe(step, in_turn=True)

    def home(self) -> Any:
        """Return a CPU device that runs synchronously, if there is one.

        Handing each step to another thread would take longer than the step.
        """
        return interfaces.synchronous_cpu() or super().home()

    def may_share_a_device(self, objective: Any) -> bool:
        return objective.operations <= PLAIN_OPERATIONS

    def works_on_the_device(self, rows: int) -> bool:
        """Leave the bookkeeping to NumPy, which is as quick and compiles nothing."""
        return False

    def compiles_a_stage(self, wanted: int, problems: int, break_even: int) -> bool:
        return wanted >= break_even

    def threads(self) -> int:
        return cores()

    def compile_fun(self, function: Callable[..., Any], arguments: tuple) -> Any:
        return compile_alone(function, arguments)
