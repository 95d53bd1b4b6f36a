"""Warnings that are attributed to the line of the user's code that called the package."""

import inspect
import warnings
from pathlib import Path


def warn(message: str) -> None:
    """Warn at the user's line, however deep in this package the call is."""
    package = str(Path(__file__).parents[1])
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)
