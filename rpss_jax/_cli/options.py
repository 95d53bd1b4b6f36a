"""The definition and parsing of the command line's options."""

import argparse
import importlib.metadata
import re
from collections.abc import Sequence
from typing import NoReturn

_NEGATIVE = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises a `ValueError` instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def read_options(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the `arguments`. Each vector option becomes one flat list of numbers."""
    # argparse mistakes -1e-3 and -inf for options, unless they begin with a space.
    shielded = [f" {word}" if _NEGATIVE.match(word) else word for word in arguments]
    options = _parser().parse_args(shielded)
    for name in ("x0", "lower", "upper"):
        if groups := getattr(options, name, None):
            setattr(options, name, [number for group in groups for number in group])
    return options


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rpss-jax", description="A derivative-free global optimizer for JAX.")
    try:
        version = importlib.metadata.version("rpss-jax")
    except importlib.metadata.PackageNotFoundError:
        version = "(not installed)"
    parser.add_argument("--version", action="version", version=f"rpss-jax {version}")
    commands = parser.add_subparsers(dest="command", required=True)
    minimize = commands.add_parser(
        "minimize",
        help="find the minimum of a function",
        description="Find the minimum of a built-in problem, or of a function of one vector.",
        epilog="example: rpss-jax minimize model.py:loss --lower -5 0 --upper 10 15 --starts 64",
    )
    commands.add_parser("problems", help="list the built-in problems")

    add = minimize.add_argument
    add("problem", help="a built-in name (see `rpss-jax problems`), or file.py:function")
    add("--size", type=_count, metavar="N", help="the number of variables")
    for name, meaning in (("x0", "the first point"), ("lower", "bounds"), ("upper", "bounds")):
        text = f"{meaning}: a number for each variable, or one for all"
        add(f"--{name}", type=_numbers, nargs="+", metavar="X", help=text)
    add("--starts", type=_count, metavar="N", help="how many searches run side by side")
    methods = "rpss (the default), pss, paper-pss, paper-rpss, nelder-mead, rss or rmnm"
    add("--method", default="rpss", metavar="NAME", help=methods)
    add("--seed", type=int, default=0, metavar="N", help="0 by default")
    add("--max-evals", type=_count, metavar="N", help="a cap on evaluations, over all starts")
    add("--target", type=float, metavar="F", help="go on until the value is this low")
    add("--host", action="store_true", help="call the function as plain Python, with NumPy values")
    add("--float32", action="store_true", help="search in float32 rather than float64")
    add("--progress", action="store_true", help="show a bar with the best value")
    add("--plot", metavar="FILE", help="save the convergence plot, as .png, .pdf or .svg")
    add("--json", action="store_true", help="print one JSON object, with null for what is infinite")
    return parser


def _numbers(text: str) -> list[float]:
    """Parse comma-separated numbers, which may be in square brackets."""
    try:
        return [float(word) for word in text.strip().strip("[],").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a number") from None


def _count(text: str) -> int:
    """Parse a positive integer, which may be written as 1e6."""
    numbers = _numbers(text)
    if len(numbers) != 1 or numbers[0] < 1 or not numbers[0].is_integer():
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a positive integer")
    return int(numbers[0])
