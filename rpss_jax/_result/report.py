"""Formatting of the parameters, errors and correlations in a printed `Fit`."""

import numpy as np

from rpss_jax._result.parameters import FIXED, FREE, ON_A_BOUND, UNDETERMINED

_WORDS = {FIXED: "fixed", ON_A_BOUND: "on a bound", UNDETERMINED: "undetermined"}
MOST_ROWS = 110  # the most lines of parameters that are printed
_MOST_CORRELATIONS = 6  # the most lines of correlations
_STRONG = 0.9  # a correlation is printed if its magnitude is at least this

Row = tuple[str, str]  # one printed line: its label and its text


def entry(value: float, error: float, mark: int) -> str:
    """Format "value ± error", with the value rounded at the error's third significant digit.

    If `mark` says that the parameter has no error, the reason is printed in its place.
    """
    if mark != FREE or not 0 < error < np.inf:
        return f"{value:.7g}" + (f" ± {error:g}" if mark == FREE else f" ({_WORDS[int(mark)]})")
    return f"{_rounded(value, error)} ± {error:.3g}"


def interval(low: float, high: float, error: float, level: float) -> str:
    """Format a confidence interval, to be appended to a parameter's `entry`."""
    width = high - low if np.isfinite(high - low) else error
    ends = (_rounded(end, width / 2) for end in (low, high))
    return f", {100 * level:.4g}% in [{', '.join(ends)}]"


def of_many(values: np.ndarray, errors: np.ndarray) -> str:
    """Summarize one parameter over many problems.

    The text has the median value with the standard error of the problem that has it, and counts the
    problems without a finite error.
    """
    (known,) = np.nonzero(np.isfinite(errors))
    middle = known[np.argsort(values[known])[len(known) // 2]] if len(known) else None
    text = "" if middle is None else f"median {entry(values[middle], errors[middle], FREE)}"
    lacking = f"{len(errors) - len(known):,} without an error" * (len(known) < len(errors))
    return ", ".join(filter(None, [text, lacking]))


def shortened(rows: list[Row], most: int = MOST_ROWS) -> list[Row]:
    """Return at most `most` rows. If some are left out, the last row counts them."""
    if len(rows) <= most:
        return rows
    return [*rows[: most - 1], ("", f"and {len(rows) - most + 1} more")]


def strong_correlations(names: list[str], correlation: np.ndarray) -> list[Row]:
    """Return a row for each pair of strongly correlated parameters, the strongest first."""
    pairs = np.argwhere(np.triu(abs(correlation) >= _STRONG, 1))
    strongest = sorted(pairs.tolist(), key=lambda pair: -abs(correlation[*pair]))
    rows = [
        ("" if at else "correlated", f"{names[a]} and {names[b]}: {correlation[a, b]:+.4f}")
        for at, (a, b) in enumerate(strongest)
    ]
    return shortened(rows, _MOST_CORRELATIONS)


def _rounded(value: float, error: float) -> str:
    """Format `value` to the decimal place of the third significant digit of `error`."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.7g}"
    digits = 3 + np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error))
    return f"{value:#.{int(min(digits, 15))}g}".removesuffix(".")
