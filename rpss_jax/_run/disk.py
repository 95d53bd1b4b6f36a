"""A disk cache of compiled programs, which later processes reuse.

A cached file is machine code, and loading it runs that code. So a file is loaded only if the user
owns it, nobody else can write to it, and it matches a digest of both its contents and its name. Any
failure here only costs a compilation.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import stat
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from rpss_jax._base.caches import CODE_TAG
from rpss_jax._jax import interfaces
from rpss_jax._problem.objective import Objective

FOLDER = "RPSS_JAX_CACHE"  # the environment variable that names the folder; "0" disables the cache
_MOST_BYTES = 2**28  # the limit on the total size of the cached files
_SUFFIX = ".solver"
_PARTIAL = ".partial"
_DIGEST_BYTES = hashlib.sha256().digest_size
_OPEN_TO_OTHERS = stat.S_IWGRP | stat.S_IWOTH
# The fields of /proc/cpuinfo that identify the processor model, on x86, Arm, POWER and RISC-V.
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "model name", "stepping", "flags")
_PROCESSOR_FIELDS += ("Features", "CPU implementer", "CPU part", "cpu", "isa")  # type: ignore[assignment]


class _NotOurs(Exception):
    """A program holds code or data that its name cannot describe, so it must not be stored."""


def stored(name: Any, device: jax.Device, build: Callable[[], Any]) -> Any:
    """Load the program called `name` from disk, or else compile it with `build` and save it."""
    path = _path(name, device)
    if path is None:
        return build()
    # A damaged file can cause nearly any error of pickle or XLA.
    with contextlib.suppress(Exception):
        return interfaces.loaded(pickle.loads(_read(path)), device)
    with interfaces.hits_of_jaxs_cache() as hits:
        compiled = build()
    # A program that JAX loaded from its own cache would be serialized without its machine code.
    if not hits:
        with contextlib.suppress(Exception):
            _write(path, pickle.dumps(interfaces.serialized(compiled)))
    return compiled


def _path(name: Any, device: jax.Device) -> Path | None:
    """Return the cache file for a program, or None if the program cannot or may not be cached."""
    given = os.environ.get(FOLDER)
    if given == "0" or not (CODE_TAG and interfaces.is_tested()):
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        software = CODE_TAG, np.__version__, sys.version, interfaces.compiler_identity(device)
        words = _words((name, software, _processor()))
        key = hashlib.sha256("\0".join(words).encode()).hexdigest()
        root = Path(given or platformdirs.user_cache_dir("rpss-jax", appauthor=False)).expanduser()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        (root / "solvers").mkdir(mode=0o700, exist_ok=True)
        return (
            root / "solvers" / (key + _SUFFIX) if _is_private((root / "solvers").stat()) else None
        )
    except (_NotOurs, OSError, RuntimeError):  # a RuntimeError if there is no home folder
        return None


@functools.cache
def _processor() -> tuple:
    """Return a description of the CPU, since machine code for one may not run on another."""
    kind = platform.system(), platform.machine()
    if sys.platform == "darwin":
        return kind, subprocess.getoutput("/usr/sbin/sysctl -n machdep.cpu.brand_string")
    if sys.platform != "linux":
        return kind, platform.processor()
    lines = set(Path("/proc/cpuinfo").read_text().splitlines())
    return kind, sorted(line for line in lines if line.split(":")[0].strip() in _PROCESSOR_FIELDS)


def _words(value: Any) -> Iterator[str]:
    """Yield strings that describe `value` identically in every process, or raise `_NotOurs`."""
    if value is None or isinstance(value, str | int | float | np.dtype | np.generic):
        yield repr(value)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _words((value.node_data(), value.children()))
    elif isinstance(value, Objective):
        if value.fingerprint is None:
            raise _NotOurs
        yield from _words(value.fingerprint)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        settings = [getattr(value, field.name) for field in dataclasses.fields(value)]
        yield from _words((type(value), settings))
    elif isinstance(value, tuple | list):
        yield f"{type(value).__name__} {len(value)}"
        for part in value:
            yield from _words(part)
    else:
        module = getattr(value, "__module__", "")
        name = getattr(value, "__qualname__", "")
        is_builtin = isinstance(value, type) and module == "builtins"
        is_named = getattr(sys.modules.get(module), name, None) is value
        if not (is_builtin or (is_named and module.startswith("rpss_jax."))):
            raise _NotOurs
        yield f"{module}.{name}"


def _is_private(status: os.stat_result) -> bool:
    """Return whether the user owns a file or folder, and nobody else can write to it."""
    if not hasattr(os, "geteuid"):  # Windows, where the user's own folders are closed to others
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & _OPEN_TO_OTHERS


def _digest(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> bytes:
    """Return a cached file's contents, after checking its owner, permissions and digest."""
    # Check the open file rather than its path, so that no other can be swapped in afterwards.
    careful = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | careful)) as file:
        status = os.fstat(file.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
            raise PermissionError(path)
        digest = file.read(_DIGEST_BYTES)
        contents = file.read()
    if digest != _digest(path, contents):
        raise ValueError(f"{path} is damaged.")
    with contextlib.suppress(OSError):
        os.utime(path)  # `_make_room` keeps the most recently used files
    return contents


def _write(path: Path, contents: bytes) -> None:
    """Write a cached file atomically, so that another process finds a whole file or none."""
    _make_room(path.parent, _DIGEST_BYTES + len(contents))
    partial = path.with_name(uuid.uuid4().hex + _PARTIAL)
    try:
        with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            file.write(_digest(path, contents) + contents)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _make_room(folder: Path, needed: int) -> None:
    """Delete the least recently used files until `needed` more bytes fit within the limit."""
    if needed > _MOST_BYTES:
        raise OSError("The program is larger than the folder may be.")
    files = []
    for file in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # another process may have removed it
            files += [(file.lstat(), file)] if file.suffix in (_SUFFIX, _PARTIAL) else []
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        needed += status.st_size
        if needed > _MOST_BYTES:
            file.unlink(missing_ok=True)
