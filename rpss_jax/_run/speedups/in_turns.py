"""The "in turns" form of the loop, which advances one lane after another.

It suits a CPU and a cheap objective. A lane on its own takes real branches and never waits, and the
loop compiles equally fast for a block of any size.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax

from rpss_jax._jax import native
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.objective import Objective
from rpss_jax._run.loop import each_of
from rpss_jax._run.pool import Asked, Pool
from rpss_jax._run.programs import Program
from rpss_jax._run.speedups import compiler
from rpss_jax._run.speedups.at_once import AtOnce, is_cheap
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.solver import serve_need

_SMALL_MATRIX = 1024  # the most elements in a matrix that counts as small


class InTurns(AtOnce):
    """A loop that advances its lanes one at a time, and is compiled as one native function."""

    form = "in turns"
    # The value of `is_native` for the steps of a single lane during its turn.
    has_native_steps: ClassVar[bool | None] = False

    def advance(self, pool: Pool) -> Pool:
        alone = Alone(
            self.solver, self.block, self.objective, self.common, is_native=self.has_native_steps
        )
        advanced = self.each(lambda lane: alone.advance(lane)._replace(job=None))(pool)  # type: ignore[arg-type]
        return advanced._replace(job=pool.job)

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if self.block.lanes == 1:
            return each_of(1, function)
        return lambda *rows: lax.map(lambda row: function(*row), rows)

    @classmethod
    def inlined(cls, run: Callable[..., Any], objective: Objective) -> Callable[..., Any]:
        return native.native_if_safe(run, in_turn=is_cheap(objective))

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        whole = functools.partial(run, cls)
        return compiler.compile_program([whole], arguments, one_function=True, **keywords)

    @classmethod
    def compiled_regroup(
        cls, pool: Pool, run: Callable[..., Any], *arguments: Any, **keywords: Any
    ) -> Program:
        """Compile a regroup, as a native function unless it is for one lane with large matrices.

        Native code for large matrices is slow to compile, and pays only over several lanes.
        """
        lanes, size = pool.job.x.shape
        largest = max(leaf.size for leaf in jax.tree.leaves(pool.lane))
        is_bulky = lanes == 1 and largest > max(_SMALL_MATRIX, size**2)
        whole = functools.partial(run, cls)
        return compiler.compile_program(
            [whole], arguments, one_function=True, is_native=not is_bulky, **keywords
        )


class OneLane(InTurns):
    """A loop for a single lane whose `fun` cannot be part of a native function.

    Only the solver's own steps are native.
    """

    form = "one lane"
    has_native_steps = None

    @classmethod
    def inlined(cls, run: Callable[..., Any], objective: Objective) -> Callable[..., Any]:
        return run

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        ways = [functools.partial(run, form) for form in (cls, InTurns)]
        return compiler.compile_program(ways, arguments, **keywords)


class Alone(AtOnce):
    """The loop of a single lane during its turn. Its arrays have no axis of lanes."""

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def evaluate(self, asked: Asked, operands: tuple) -> Evaluation:
        return self.evaluate_lane(asked, operands)

    def ask(self, pool: Pool) -> Asked:
        return self.as_native(super().ask, in_place=True)(pool)

    def tell(self, pool: Pool, asked: Asked, told: Evaluation) -> Pool:
        return self.as_native(super().tell, in_place=True)(pool, asked, told)

    def serve(self, need: np.int32, pool: Pool) -> Pool:
        def if_needed(pool: Pool) -> Pool:
            def serve_lane(lane: Lane) -> Lane:
                return serve_need(int(need), self.solver, lane, pool.job.space, pool.job.persists)

            lane = lax.cond(pool.lane.need == need, serve_lane, lambda lane: lane, pool.lane)
            return pool._replace(lane=lane)

        return self.as_native(if_needed, in_place=True)(pool)
