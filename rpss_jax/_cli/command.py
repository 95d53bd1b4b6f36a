"""The command's entry point, which runs the search, prints its result and picks the exit code."""

import contextlib
import math
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rpss_jax as rpss
from rpss_jax._cli import report
from rpss_jax._cli.options import read_options
from rpss_jax._cli.report import output_to_errors, stopwatch
from rpss_jax._cli.user_file import function_from, require_enough_variables

# The exit codes.
_ANSWER = 0
_NO_ANSWER = 1
_BAD_INPUT = 2
_INTERRUPTED = 130

_VECTORS = ("x0", "lower", "upper")
# Matches a keyword of `minimize` that is quoted in one of the library's messages.
_KEYWORD = re.compile(
    r"`(x0|lower|upper|size|starts|method|seed|max_evals|target|host)(?:=True|=\"(.+?)\")?`"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        options = read_options(sys.argv[1:] if arguments is None else arguments)
        if options.command == "problems":
            print(report.catalogue())
            return _ANSWER
        with jax.enable_x64(not options.float32), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _print_message("warning", message)
            return _minimize(options)
    except OSError as error:
        _print_message("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, TypeError, MemoryError) as error:
        _print_message("error", error)
    except KeyboardInterrupt:
        return _INTERRUPTED
    return _BAD_INPUT


def _minimize(options: Namespace) -> int:
    """Run the `minimize` subcommand, and return its exit code."""
    if options.host and options.float32:
        raise ValueError("--host always searches in float64, so it cannot go with --float32.")
    if options.plot is not None:
        _check_picture(Path(options.plot))
    names = ("starts", "method", "seed", "max_evals", "target", "host", "progress")
    keywords = {name: getattr(options, name) for name in names}
    quiet = output_to_errors() if options.json else contextlib.nullcontext()
    with quiet, _problem(options) as (fun, region), stopwatch() as times:
        result = rpss.minimize(fun, **region, **keywords, history=options.plot is not None)
        jax.block_until_ready(result)
    describe = report.as_json if options.json else report.as_text
    text = describe(options.problem, options.method, result, times)
    print(text if options.json else _with_option_names(text), flush=True)
    if options.plot is not None:
        _save_picture(result, options)
    if result.status == rpss.Status.INTERRUPTED:
        return _INTERRUPTED
    found = math.isfinite(result.fun) and result.status != rpss.Status.UNBOUNDED
    return _ANSWER if found else _NO_ANSWER


@contextlib.contextmanager
def _problem(options: Namespace) -> Iterator[tuple[Callable[..., Any], dict[str, Any]]]:
    """Yield the objective that the options name, and a dict of its `x0` and bounds."""
    given = {name: getattr(options, name) for name in _VECTORS if getattr(options, name)}
    lengths = [len(values) for values in given.values() if len(values) > 1]
    size = options.size or max(lengths, default=None)
    path, colon, name = options.problem.rpartition(":")
    if colon and path and name.isidentifier():
        if "x0" not in given and len(given) < 2:
            raise ValueError("A function from a file needs --x0, or --lower and --upper.")
        with function_from(Path(path).expanduser(), name) as fun:
            region = _vectors(given, size or 1)
            if not options.host:
                require_enough_variables(fun, size or 1)
            yield fun, region
    elif options.problem.lower() in rpss.problems.NAMES:
        problem = rpss.problems.get(options.problem.lower(), size)
        box = {"lower": problem.lower, "upper": problem.upper}
        yield problem.fun, _vectors(box | given, len(problem.lower))
    else:
        raise ValueError(
            f"The problem must be file.py:function or one of {', '.join(rpss.problems.NAMES)}, "
            f"but it is {options.problem!r}."
        )


def _vectors(given: dict[str, Any], size: int) -> dict[str, np.ndarray]:
    """Expand each option's numbers to a vector of `size`. A single number is repeated."""
    for name, values in given.items():
        if len(values) not in (1, size):
            raise ValueError(f"--{name} has {len(values)} numbers, but there are {size} variables.")
    return {name: np.full(size, values, float) for name, values in given.items()}


def _check_picture(path: Path) -> None:
    """Validate the --plot path before the search, so that a long run is not lost to a typo."""
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {str(path)!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot names a folder that does not exist: {path.parent}")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError(f"--plot names a file that cannot be written: {path}")


def _save_picture(result: rpss.Result, options: Namespace) -> None:
    from matplotlib.figure import Figure

    # A `Figure` that is made without pyplot needs no display and no backend.
    figure = Figure(layout="constrained")
    ax = rpss.plot.convergence(result, ax=figure.subplots())
    ax.set_title(f"{options.problem}: {options.method}", parse_math=False)
    figure.savefig(options.plot, dpi=150)


def _print_message(kind: str, message: object) -> None:
    """Print the first line of an error or a warning to standard error."""
    first_line = str(message).strip().partition("\n")[0]
    print(f"rpss-jax: {kind}: {_with_option_names(first_line)}", file=sys.stderr)


def _with_option_names(text: str) -> str:
    """Replace the keywords in a message with command-line options, such as --max-evals."""
    return _KEYWORD.sub(lambda word: f"--{word[1].replace('_', '-')} {word[2] or ''}".strip(), text)
