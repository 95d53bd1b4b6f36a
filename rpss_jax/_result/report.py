"""The lines in which a fit prints its parameters."""

import numpy as np

from rpss_jax._result.parameters import FIXED, FREE, ON_A_BOUND, UNDETERMINED

_WORDS = {FIXED: "fixed", ON_A_BOUND: "on a bound", UNDETERMINED: "undetermined"}
MOST_ROWS, _MOST_CORRELATIONS = 110, 6
_STRONG = 0.9

Row = tuple[str, str]


def entry(value: float, error: float, mark: int) -> str:
    """The value to the place of the error's third digit."""
    if mark != FREE or not 0 < error < np.inf:
        return f"{value:.7g}" + (f" ± {error:g}" if mark == FREE else f" ({_WORDS[int(mark)]})")
    return f"{_rounded(value, error)} ± {error:.3g}"


def interval(low: float, high: float, error: float, level: float) -> str:
    width = high - low if np.isfinite(high - low) else error
    ends = (_rounded(end, width / 2) for end in (low, high))
    return f", {100 * level:.4g}% in [{', '.join(ends)}]"


def of_many(values: np.ndarray, errors: np.ndarray) -> str:
    """Return the median value, with the standard error of the problem that has it."""
    (known,) = np.nonzero(np.isfinite(errors))
    middle = known[np.argsort(values[known])[len(known) // 2]] if len(known) else None
    text = "" if middle is None else f"median {entry(values[middle], errors[middle], FREE)}"
    lacking = f"{len(errors) - len(known):,} without an error" * (len(known) < len(errors))
    return ", ".join(filter(None, [text, lacking]))


def shortened(rows: list[Row], most: int = MOST_ROWS) -> list[Row]:
    if len(rows) <= most:
        return rows
    return [*rows[: most - 1], ("", f"and {len(rows) - most + 1} more")]


def strong_correlations(names: list[str], correlation: np.ndarray) -> list[Row]:
    pairs = np.argwhere(np.triu(abs(correlation) >= _STRONG, 1))
    strongest = sorted(pairs.tolist(), key=lambda pair: -abs(correlation[*pair]))
    rows = [
        ("" if at else "correlated", f"{names[a]} and {names[b]}: {correlation[a, b]:+.4f}")
        for at, (a, b) in enumerate(strongest)
    ]
    return shortened(rows, _MOST_CORRELATIONS)


def _rounded(value: float, error: float) -> str:
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.7g}"
    digits = 3 + np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error))
    return f"{value:#.{int(min(digits, 15))}g}".removesuffix(".")
