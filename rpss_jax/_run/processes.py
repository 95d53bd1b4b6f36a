"""The pool of worker processes that evaluates `fun` when `workers=n`.

The standard pools are unsuitable. `multiprocessing.Pool` waits for ever if a simulation crashes its
worker, and `ProcessPoolExecutor` cannot abandon a running call, which Ctrl-C requires.
"""

import contextlib
import dataclasses
import multiprocessing
import pickle
import signal
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from rpss_jax._problem.batch import Batch
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.region import is_count
from rpss_jax._run.plan import cores

_SECONDS_TO_EXIT = 2.0  # how long to wait for a worker to exit
_ADVICE = (
    "With a count of `workers`, `fun` and `args` are pickled, so define `fun` at the top level of "
    "a module or script, not as a lambda, a closure or in a notebook. Or pass a `map` of your own."
)


def read_workers(workers: Any, stack: contextlib.ExitStack) -> Callable[..., Any]:
    """Return the `map` function that `workers` stands for. Closing `stack` ends its processes."""
    if callable(workers):
        return workers
    if workers is not None and not (is_count(workers) and (workers >= 1 or workers == -1)):
        raise ValueError(f"`workers` must be a count, -1 or a `map` function, not {workers!r}.")
    if workers is None or workers == 1:
        return map
    return stack.enter_context(Processes(cores() if workers == -1 else int(workers))).map


def with_workers(batch: Batch, workers: Any, stack: contextlib.ExitStack) -> Batch:
    """Return `batch` with its objective evaluated by `workers`, if that is a host objective."""
    if not isinstance(batch.objective, HostObjective):
        return batch
    objective = dataclasses.replace(batch.objective, map=read_workers(workers, stack))
    return dataclasses.replace(batch, objective=objective)


class RemoteTraceback(Exception):
    """The traceback of an exception in a worker, attached as that exception's cause."""


class Processes:
    """A pool of up to `most` processes, started on demand. Use it in a `with` block."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._processes: dict[Connection, Any] = {}
        self._busy: dict[Connection, int] = {}  # the index of the item that each busy worker has

    def __enter__(self) -> "Processes":
        return self

    def __exit__(self, *exception: object) -> None:
        for connection, process in self._processes.items():
            connection.close()  # an idle worker takes this as the sign to exit
            if connection in self._busy:
                process.terminate()
        for process in self._processes.values():
            process.join(_SECONDS_TO_EXIT)
            process.kill()
            process.join()

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """Yield `function(item)` for each item, in order, computed by the workers."""
        replies: dict[int, bytes] = {}
        sent = 0
        for index in range(len(items)):
            while index not in replies:
                while sent < len(items) and len(self._busy) < self._most:
                    self._send(sent, function, items[sent])
                    sent += 1
                ends = {each: self._processes[each].sentinel for each in self._busy}
                ready = wait([*ends, *ends.values()])
                for connection in (each for each in ends if each in ready or ends[each] in ready):
                    reply = self._receive(connection)
                    replies[self._busy.pop(connection)] = reply
            value, error, where = pickle.loads(replies.pop(index))
            if error is not None:
                raise error from RemoteTraceback(where)
            yield value

    def _send(self, index: int, function: Callable[[Any], Any], item: Any) -> None:
        """Send one task to an idle worker, or to a new one if none is idle."""
        try:
            task = pickle.dumps((function, item))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(f"`fun` cannot be sent to a worker ({error}). {_ADVICE}") from error
        idle = (each for each in self._processes if each not in self._busy)
        connection = next(idle, None) or self._start()
        self._busy[connection] = index
        with contextlib.suppress(ConnectionError):  # `_receive` reports a dead worker
            connection.send_bytes(task)

    def _receive(self, connection: Connection) -> bytes:
        """Return a worker's pickled reply, or raise a RuntimeError if the worker has died."""
        with contextlib.suppress(EOFError, ConnectionError):
            if connection.poll():
                return connection.recv_bytes()
        process = self._processes[connection]
        process.join(_SECONDS_TO_EXIT)
        raise RuntimeError(
            f"A worker process died, with exit code {process.exitcode}. Either `fun` crashed, or "
            'the script does not keep its work under `if __name__ == "__main__":`.'
        )

    def _start(self) -> Connection:
        """Start a worker, and return the connection to it."""
        # A forked child would inherit JAX's threads in whatever state they were.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        with theirs:
            process = context.Process(target=_serve, args=(theirs,), name="rpss-worker")
            process.start()
        self._processes[ours] = process
        return ours


def _serve(connection: Connection) -> None:
    """Run a worker: answer tasks until the parent closes the connection."""
    # Ctrl-C reaches the whole process group, and the parent decides what follows. A handler, unlike
    # SIG_IGN, is not passed on to the programs that `fun` runs.
    signal.signal(signal.SIGINT, lambda *_: None)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            connection.send_bytes(_reply(connection.recv_bytes()))


def _reply(task: bytes) -> bytes:
    """Run a pickled task, and return the pickled triple (value, error, traceback text)."""
    try:
        try:
            function, item = pickle.loads(task)
        except (AttributeError, ImportError) as error:
            raise TypeError(f"A worker cannot load `fun` ({error}). {_ADVICE}") from error
        return pickle.dumps((function(item), None, None))
    except BaseException as error:
        where = "\n" + traceback.format_exc()
        try:
            reply = pickle.dumps((None, error, where))
            pickle.loads(reply)
        except Exception:
            stand_in = RuntimeError(f"`fun` raised {error!r}, which cannot be pickled.")
            reply = pickle.dumps((None, stand_in, where))
        return reply
