"""What `fun` closes over, when it is traced inside our own `shard_map`.

JAX refuses any operation there on an array of explicit type from outside. So `fun` is traced apart
from the mesh, and each such array among its data gives way to a copy that was passed in.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

_by_identity = contextvars.ContextVar[dict[int, Any] | None]("stand-ins", default=None)


@contextlib.contextmanager
def using(outer: Sequence[Any], inner: Sequence[Any]) -> Iterator[None]:
    token = _by_identity.set(dict(zip(map(id, outer), inner, strict=True)))
    try:
        yield
    finally:
        _by_identity.reset(token)


def are_in_use() -> bool:
    return _by_identity.get() is not None


def of(datum: Any) -> Any:
    return (_by_identity.get() or {}).get(id(datum), datum)
