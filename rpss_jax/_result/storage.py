"""Files of named arrays with a header: versioned, free of pickle, and written atomically."""

import contextlib
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

VERSION = 4
_READ = range(1, VERSION + 1)
_FORMAT = "rpss-jax"
_HEADER = "header.json"

FilePath = str | os.PathLike[str]


def write(path: FilePath, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Replace the file at `path` in one step: a crash leaves the old file or the new one."""
    path = Path(path).resolve()
    partial = _partial(path)
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    dtypes = {name: array.dtype.name for name, array in arrays.items()}
    header = {"format": _FORMAT, "version": VERSION, "kind": kind, **header, "dtypes": dtypes}
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
                for name, array in arrays.items():
                    # NumPy's format has no name for bfloat16 and its like, so their bits are kept.
                    plain = (
                        array.view(f"u{array.itemsize}") if array.dtype.isbuiltin == 2 else array
                    )
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, plain, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def require_writable(path: FilePath) -> None:
    """Raise now the `OSError` that `write` would raise later."""
    partial = _partial(Path(path).resolve())
    try:
        partial.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot write there ({error.strerror})", str(path)
        ) from None
    partial.unlink()


def read(path: FilePath, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Anything but a sound file of this `kind` is a `ValueError`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                ours = header["format"] == _FORMAT
                version, found = header["version"], header["kind"]
                if ours and version in _READ and found == kind:
                    return header, _read_arrays(archive, header["dtypes"])
        except MemoryError:
            raise
        except Exception as error:  # damage can surface as nearly any error of zip, JSON or NumPy
            raise damaged(path, kind) from error
    if not ours:
        raise damaged(path, kind)
    if version not in _READ:
        raise ValueError(
            f"{path} has version {version} of the format, but this rpss-jax reads up to "
            f"{VERSION}. Upgrade rpss-jax to read it."
        )
    raise ValueError(f"{path} holds a {found}, not a {kind}. It was left as it is.")


def damaged(path: FilePath, kind: str) -> ValueError:
    return ValueError(f"{path} is damaged, or is not a {kind} of rpss-jax. It was left as it is.")


def _read_arrays(archive: zipfile.ZipFile, dtypes: Mapping[str, str]) -> dict[str, np.ndarray]:
    arrays = {}
    for name, dtype in dtypes.items():
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read():  # reading to the end is also what compares the checksum
                raise ValueError(f"{name} is longer than its shape says.")
        arrays[name] = array if array.dtype.name == dtype else array.view(jnp.dtype(dtype))
    return arrays


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
