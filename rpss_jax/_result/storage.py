"""The file format of results and checkpoints: a zip archive of named arrays and a JSON header.

Files are versioned, contain no pickle, and are written atomically. A pytree is stored as its
arrays, named by their paths, and an "outline" of its structure in JSON. It can therefore be rebuilt
without running any code from the file.
"""

import collections
import contextlib
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from rpss_jax._base.arrays import PyTree
from rpss_jax._problem.layout import is_array_like

VERSION = 4  # the version of the format that is written
_READ = range(1, VERSION + 1)  # the versions that can be read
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
    """Return a file's header and arrays.

    Raise a `ValueError` if the file is damaged, has an unknown version, or is not of this `kind`.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                ours = header["format"] == _FORMAT
                version = header["version"]
                found = header["kind"]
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
    """Return the error to raise for a file that cannot be read."""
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
    """Return a unique temporary path beside `path`, to write to before renaming."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


_PLAIN = (str, int, float, bool, type(None))  # the types that JSON holds as they are


def named_arrays(prefix: str, tree: PyTree) -> dict[str, Any]:
    """Return the arrays in `tree`, each named by `prefix` and its path."""
    pairs = jax.tree.leaves_with_path(tree)
    return {prefix + keystr(path): leaf for path, leaf in pairs if _is_array(leaf)}


def outline(tree: PyTree, path: tuple = ()) -> list:
    """Describe the structure of `tree` as nested lists for JSON.

    Each node becomes its kind, followed by its contents. An array is represented by its path.
    """
    if _is_array(tree):
        return ["array", keystr(path)]
    if type(tree) in _PLAIN:
        return ["value", tree]
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if children and not children[0][0]:
        return ["value", None]  # a function or another object, which only `like` can supply
    keys = [key for (key,), _ in children]
    parts = [outline(child, (*path, *key)) for key, child in children]
    if type(tree) in (list, tuple):
        return [type(tree).__name__, parts]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return ["namedtuple", parts, type(tree).__name__, list(tree._fields)]
    return ["dict", parts, [outline(_label(key)) for key in keys]]


def rebuild(node: list, prefix: str, arrays: Mapping[str, Any]) -> PyTree:
    """Rebuild a pytree from its outline `node` and the saved `arrays`.

    A node of a custom class comes back as a dict.
    """
    kind, content, *details = node
    if kind == "array":
        return arrays[prefix + content]
    if kind == "value":
        return content
    parts = [rebuild(part, prefix, arrays) for part in content]
    if kind == "namedtuple":
        return collections.namedtuple(*details, rename=True)(*parts)
    if kind == "dict":
        return dict(zip((rebuild(key, prefix, arrays) for key in details[0]), parts, strict=True))
    return {"list": list, "tuple": tuple}[kind](parts)


def fill(like: PyTree, prefix: str, arrays: Mapping[str, Any]) -> PyTree:
    """Return the pytree `like` with the saved arrays in place of its own.

    A saved array may have extra leading axes, but its shape must end with that of the leaf that it
    replaces.
    """
    pairs, structure = jax.tree.flatten_with_path(like, is_leaf=is_array_like)
    wanted = {prefix + keystr(path): np.shape(leaf) for path, leaf in pairs if is_array_like(leaf)}
    saved = {name: array.shape for name, array in arrays.items() if name.startswith(prefix)}
    if wanted.keys() != saved.keys() or any(
        saved[name][len(saved[name]) - len(shape) :] != shape for name, shape in wanted.items()
    ):
        raise ValueError(f"`like` holds the arrays {wanted}, but the file holds {saved}.")
    leaves = [
        arrays[prefix + keystr(path)] if is_array_like(leaf) else leaf for path, leaf in pairs
    ]
    return jax.tree.unflatten(structure, leaves)


def _is_array(node: object) -> bool:
    return isinstance(node, np.ndarray | np.generic | jax.Array)


def _label(key: Any) -> Any:
    """Return the dict key, attribute name or index that one entry of a pytree path stands for."""
    label = next((getattr(key, name) for name in ("key", "name", "idx") if hasattr(key, name)), key)
    parts = label if type(label) is tuple else (label,)
    return label if all(type(part) in _PLAIN for part in parts) else str(label)
