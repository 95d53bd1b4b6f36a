"""What a step costs on an A100, counted in the program that XLA's own GPU compiler makes.

That needs no card, only `jax[cuda13]` and a description of one: the file that GPU_TARGET names.
Nothing is run. With `--time`, it instead times plain calls on whatever device JAX finds.
"""

import argparse
import functools
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from benchmarks import gpu_timing
from benchmarks.common import print_table, timed
from benchmarks.fits import least_squares, spots
from benchmarks.gpu_timing import rastrigin
from rpss_jax._run import loop
from rpss_jax._run.programs import abstract
from rpss_jax._solvers.names import METHODS

TARGET = os.environ.get("GPU_TARGET", Path(__file__).parents[2] / "shared" / "gpu" / "a100.txtpb")
BANDWIDTH = 2.039e12  # bytes a second
_KERNEL = re.compile(r" (fusion|copy|custom-call|sort)\((.*?)\)(?:,|$)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


def search(centre, **keywords):
    box = {"lower": np.full(len(centre), -5), "upper": 5}
    return rpss.minimize(rastrigin, args=(centre,), **box, **keywords).x


def _steps(size: int, width: int) -> int:
    ticks = rpss.PSS(candidates=width)._ticks_per_regroup(size)
    return ticks * loop.stages_in_a_round(ticks)


FITS, STARTS = 2**17, 4096
SPOTS = [(FITS, 25), (FITS, 5)]
# For each: the call, its arguments' shapes, its lanes, and the steps in a round.
WORKLOADS: dict[str, tuple[Callable, list, int, int]] = {
    "least squares, 131,072 spots": (
        functools.partial(spots.least_squares, method="lm"),
        SPOTS,
        FITS,
        loop.TICKS_WITHOUT_REGROUPS,
    ),
    "L-BFGS, 131,072 spots": (functools.partial(spots.fit, method="lbfgs"), SPOTS, FITS, 24),
    '"pss", 131,072 spots': (spots.fit, SPOTS, FITS, _steps(5, 1)),
    '"rpss", 4,096 starts, n = 10': (
        functools.partial(search, starts=STARTS),
        [(10,)],
        STARTS,
        _steps(10, 1),
    ),
    "L-BFGS, 4,096 starts, n = 100": (
        functools.partial(search, starts=STARTS, method="lbfgs"),
        [(100,)],
        STARTS,
        24,
    ),
    '"rpss", 1,024 candidates, n = 10': (
        functools.partial(search, method=rpss.RPSS(candidates=1024)),
        [(10,)],
        1,
        _steps(10, 1024),
    ),
    '"rpss", one start, n = 10': (search, [(10,)], 1, _steps(10, 1)),
}


def _line(y, **keywords):
    return rpss.curve_fit(lambda t, a, b: a + b * t, np.arange(len(y)), y, [0, 1], **keywords)


def _mixed(centre, **keywords):
    first = np.arange(len(centre)) == 0
    box = {"lower": np.full(len(centre), 0.1), "upper": 5, "integrality": first, "log": ~first}
    limits = {"inequalities": lambda x, _: x.sum() - 9}
    return rpss.minimize(rastrigin, args=(centre,), **box, **limits, **keywords).x


def _stepped(centre):
    solver = rpss.RPSS(candidates=4)
    return solver.step(rastrigin, solver.init(centre), centre)


OTHERS: dict[str, Callable] = {
    **{name: functools.partial(search, method=name) for name in METHODS if name != "rpss"},
    "grad, polish": jax.grad(lambda c: search(c, method="nelder-mead", polish=True).sum()),
    "curve_fit, jac, grad": jax.grad(lambda y: (fit := _line(y, jac=True)).x[0] + fit.stderr[0]),
    "curve_fit, rpss, Poisson": functools.partial(_line, method="rpss", likelihood="poisson"),
    "ask and tell": _stepped,
    "constraints, integers, log, grad": jax.grad(lambda c: _mixed(c).sum()),
    "the same in noise": functools.partial(_mixed, noisy=True, max_evals=10_000),
}


@functools.cache
def _sharding() -> jax.sharding.Sharding:
    from jax.experimental import topologies

    description = Path(TARGET).read_text()
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def _lowered(call: Callable, arguments: Sequence) -> jax.stages.Lowered:
    def on_the_card(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_sharding())

    return jax.jit(call).lower(*jax.tree.map(on_the_card, abstract(arguments)))


def compiled(call: Callable, shapes: list) -> tuple[str, int, float]:
    """The program's text, how many of its products may fall to TF32, and the seconds taken."""
    began = time.perf_counter()
    lowered = _lowered(call, [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes])
    products = re.findall(r"stablehlo\.dot_general.*", lowered.as_text())
    rough = sum("HIGHEST" not in line for line in products)
    return lowered.compile().as_text(), rough, time.perf_counter() - began


class Cost(NamedTuple):
    kernels: float
    bytes: float  # an upper bound: all operands and results
    waits: float  # for the host: a `conditional`, or a turn of a loop of unknown length


class Program:
    def __init__(self, text: str) -> None:
        blocks = re.findall(
            r"^(?:ENTRY )?%?(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
        )
        self.lines = {name: body.splitlines() for name, body in blocks}
        self.entry = re.findall(r"^ENTRY %?(\S+)", text, re.MULTILINE)[0]

    def rounds(self) -> Iterator[Cost]:
        """One turn of each outermost loop of unknown length."""
        for line in self.lines[self.entry]:
            if " while(" in line and "known_trip_count" not in line:
                cost = self.cost(_named("body", line))
                yield cost._replace(waits=cost.waits + 1)

    def cost(self, name: str) -> Cost:
        sizes, total = {}, np.zeros(3)
        for line in self.lines[name]:
            variable, _, rest = line.partition(" = ")
            size = sizes[variable.split()[-1]] = _bytes(re.split(r" [a-z-]+\(", rest)[0])
            if kernel := _KERNEL.search(line):
                read = sum(sizes.get(each, 0) for each in re.findall(r"%[\w.-]+", kernel[2]))
                total += 1, size + read, 0
            elif " while(" in line:
                trips = re.findall(r'known_trip_count":\{"n":"(\d+)', line)
                total += np.multiply(self.cost(_named("body", line)), int(trips[0]) if trips else 1)
                total[2] += not trips
            elif " call(" in line:
                total += self.cost(_named("to_apply", line))
            total[2] += " conditional(" in line
        return Cost(*total)


def _named(role: str, line: str) -> str:
    return re.findall(rf"{role}=%?([\w.-]+)", line)[0]


def _bytes(kind: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(each) for each in shape.split(",") if each)
        for bits, shape in _ARRAY.findall(kind)
    )


def count(workloads: list[str]) -> None:
    rows = []
    for name in workloads:
        call, shapes, lanes, ticks = WORKLOADS[name]
        text, rough, seconds = compiled(call, shapes)
        cost = max(Program(text).rounds(), key=lambda each: each.bytes)
        each = [
            f"{cost.kernels / ticks:.1f}",
            f"{cost.bytes / ticks / lanes:,.0f}",
            f"{cost.waits:.0f} in {ticks}",
        ]
        rows.append(
            [name, *each, f"{cost.bytes / ticks / BANDWIDTH * 1e6:,.1f}", rough, f"{seconds:.0f}"]
        )
    header = [
        "kernels",
        "bytes a lane",
        "waits in steps",
        "µs of memory traffic",
        "TF32",
        "compiling, s",
    ]
    print_table("For each step", ["", *header], rows)


class _Compiled(Exception):
    """Ends a plain call once its first program is compiled, since there is no card to run it on."""


def _compile_the_first_stage(call: Callable[[], object]) -> None:
    def compile_and_stop(run: Callable, *arguments: object, **_: object) -> None:
        _lowered(functools.partial(run, loop.Loop), arguments).compile()
        raise _Compiled

    with mock.patch.object(loop.Loop, "compiled", compile_and_stop), suppress(_Compiled):
        call()


def compile_times() -> None:
    """Print how long fits take to trace and compile, beside a bare Levenberg-Marquardt."""
    counts, starts, _ = spots.make_spots(FITS)
    fit = functools.partial(rpss.curve_fit, spots.model, spots.PIXELS)
    compiled(jnp.sum, [(FITS,)])  # starting the compiler is nobody's cost
    calls = {
        "a bare Levenberg-Marquardt": lambda: compiled(
            least_squares.bare_steps, [shape[::-1] for shape in SPOTS]
        ),
        '`jit(curve_fit)`, `method="lm"`': lambda: compiled(
            functools.partial(fit, method="lm"), SPOTS
        ),
        "the first stage of a plain `curve_fit`": lambda: _compile_the_first_stage(
            lambda: fit(counts, starts)
        ),
    }
    seconds = {name: timed(call)[0] for name, call in calls.items()}
    bare = next(iter(seconds.values()))
    rows = [[name, f"{each:.1f}", f"{each / bare:.1f}"] for name, each in seconds.items()]
    print_table(f"Compiling for {FITS:,} spots", ["", "seconds", "× the bare fitter"], rows)


def check() -> None:
    rows = []
    for name, call in OTHERS.items():
        text, rough, seconds = compiled(call, [(3,)])
        waits = max((each.waits for each in Program(text).rounds()), default=0)
        rows.append([name, f"{waits:.0f}", rough, f"{seconds:.0f}"])
        print(*rows[-1], file=sys.stderr, flush=True)  # each takes up to a minute
    print_table("Others, with one start", ["", "waits in a round", "TF32", "compiling, s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", action="store_true")
    parser.add_argument("--others", action="store_true", help="compile every other entry point")
    parser.add_argument("--rows", type=int, help="count only the first so many")
    parser.add_argument("--minutes", type=float, default=8, help="the most that `--time` may take")
    parser.add_argument("--fits", type=int, default=2**20, help="the spots that `--time` fits")
    options = parser.parse_args()
    if options.time:
        return gpu_timing.time_them(options.minutes, options.fits)
    jax.config.update("jax_platforms", "cpu")
    jax.default_backend = lambda: "gpu"  # so that a call is laid out as for a card
    if options.others:
        return check()
    compile_times()
    return count(list(WORKLOADS)[: options.rows])


if __name__ == "__main__":
    main()
