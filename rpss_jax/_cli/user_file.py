"""Loading of the objective from the user's own Python file."""

import codecs
import contextlib
import importlib.util
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rpss_jax._jax.jaxprs import constant_reads

# The module name under which the file runs. The file's own name could clash with a module that is
# in use, as `random.py` would.
_MODULE = "_rpss_jax_user_file"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@contextlib.contextmanager
def function_from(path: Path, name: str) -> Iterator[Callable[..., Any]]:
    """Run the file at `path`, and yield its function called `name`.

    An error in the file's code, also within the `with` block, becomes a `ValueError` that gives the
    line number.
    """
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path.absolute())
    source = _read(path)
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
        if not callable(getattr(module, name, None)):
            raise ValueError(f"{path} has no function {name!r}. {_list_functions(module)}")
        yield getattr(module, name)
    except SyntaxError as error:
        where = path if error.filename in (None, module.__file__) else error.filename
        raise ValueError(f"{where}, line {error.lineno or 1}: SyntaxError: {error.msg}") from error
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == module.__file__]
        if not lines:
            raise
        raise ValueError(f"{path}, line {lines[-1]}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
        del sys.modules[_MODULE]


def _read(path: Path) -> str:
    """Return the file's source text, also if it is encoded as UTF-16 or UTF-32."""
    data = path.read_bytes()
    try:
        # Python itself refuses these, but Windows' shells and editors write them.
        for encoding, marks in _WIDE_ENCODINGS.items():
            if data.startswith(marks):
                return data.decode(encoding)
        if b"\0" not in data:
            return importlib.util.decode_source(data)
        cause = "it holds null bytes"
    except (UnicodeError, SyntaxError) as error:
        cause = str(error)
    raise ValueError(f"Cannot read {path} as text ({cause}). Save it as UTF-8.")


def _list_functions(module: types.ModuleType) -> str:
    """Return a sentence that lists the functions which the file defines."""
    names = [
        name
        for name, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", None) == _MODULE
    ]
    return f"It defines {', '.join(names) or 'none'}."


def require_enough_variables(fun: Callable[..., Any], size: int) -> None:
    """Raise if `fun` indexes beyond its variables, since JAX would silently read the last one."""
    try:
        traced = jax.make_jaxpr(fun)(np.zeros(size))
    except Exception:  # any other fault is for the search to report
        return
    for index, length in constant_reads(traced):
        if not 0 <= index < length:
            written = index if index >= 0 else index - length
            raise ValueError(
                f"The function reads index {written} of an array of length {length}, and is given "
                f"{size} variable{'s' * (size != 1)}. Give --size, or a number for each."
            )
