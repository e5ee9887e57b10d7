"""Helper processes, the set-up of the children of `multiprocessing`, and limits on threads.

A helper is a Python process that answers pickled requests on a pipe, so that work which hangs or crashes can be
killed. `Helper` is the parent's side, and `serve` is the helper's. On POSIX a helper leads a process group, which is
killed as a whole, and never outlives its parent.
"""

import contextlib
import importlib
import multiprocessing
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, BinaryIO, cast

from threadpoolctl import ThreadpoolController

_ONE_THREAD_ENV = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

# This waits for its input to close, as it does however the parent ends, and then kills the process group $0.
_GUARD_SCRIPT = 'read line; kill -s KILL -- "-$0"'

_helpers: "weakref.WeakSet[Helper]" = weakref.WeakSet()
_serving = threading.Event()


class HelperDied(Exception):
    """A helper process ended before it answered. `status` is its exit status."""

    def __init__(self, status: int) -> None:
        super().__init__(f"its process ended with status {status}")
        self.status = status


class Helper:
    """A process that runs `python -m module`, which must call `serve`. It starts, or restarts, when it is asked."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None
        _helpers.add(self)

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def ask(self, request: Any) -> Any:
        """Send a request and return the reply, or raise `HelperDied`. Any interruption kills the helper."""
        if not self.running:
            self._start()
        process = self._process
        assert process and process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps(request))
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            raise HelperDied(process.returncode) from None
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        """Start the helper and, on POSIX, the shell that kills it when this process ends."""
        self.close()
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", self._module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD_ENV | {"PYTHONPATH": os.pathsep.join(search_path())},
            start_new_session=True,
        )
        self._process = process
        if os.name == "posix":
            # A helper that is busy in compiled code cannot see for itself that this process has gone.
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD_SCRIPT, str(process.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            threading.Thread(target=_kill_group_on_exit, args=(process,), daemon=True).start()

    def kill(self) -> None:
        """Kill the helper and all that it started. Any thread may call this."""
        if process := self._process:
            _kill_group(process)

    def close(self) -> None:
        """Kill the helper and its guard, close their pipes, and wait for them to end."""
        self.kill()
        for process in self._take_processes():
            with contextlib.suppress(OSError), process:
                process.kill()

    def disown(self) -> None:
        """Close this process's copies of the pipes, and leave the helper running. A forked child must do this."""
        for process in self._take_processes():
            process.returncode = 0
            for pipe in filter(None, (process.stdin, process.stdout)):
                # The buffer's lock may be held by a thread that the fork left behind.
                cast(Any, pipe).raw.close()

    def _take_processes(self) -> list[subprocess.Popen[bytes]]:
        """Forget the guard and the helper, and return those that there were."""
        processes = [process for process in (self._guard, self._process) if process]
        self._guard = None
        self._process = None
        return processes


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()


def _kill_group_on_exit(process: subprocess.Popen[bytes]) -> None:
    """Wait for a helper to end, and kill its children. They would hold its pipe open, and so hide its death."""
    process.wait()
    _kill_group(process)


def kill_helpers() -> None:
    """Kill every helper that this process has started."""
    for helper in list(_helpers):
        helper.kill()


def _disown_helpers() -> None:
    for helper in list(_helpers):
        helper.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_helpers)


def search_path() -> list[str]:
    """Return `sys.path` with the working folder spelled out, for another process to import from."""
    return [folder or os.getcwd() for folder in sys.path]  # noqa: PTH109


def is_helper() -> bool:
    """True if this process is itself a helper."""
    return _serving.is_set()


def serve(answer: Callable[[Any], Any], *, quiet: bool = False) -> None:
    """Reply to each of the parent's requests with `answer(request)`, until the parent ends.

    The pipes take the place of standard input and output. What is printed goes to standard error, or is dropped
    if `quiet`.
    """
    _serving.set()
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    null_device = os.open(os.devnull, os.O_RDWR)
    os.dup2(null_device, 0)
    os.dup2(null_device if quiet else 2, 1)
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_read_requests, args=(requests, inbox), daemon=True).start()
    while True:
        replies.write(pickle.dumps(answer(inbox.get())))
        replies.flush()


def _read_requests(requests: BinaryIO, inbox: "queue.Queue[Any]") -> None:
    """Put each request in `inbox`. When the pipe closes, the parent has gone, so end this process and its children."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)
        os._exit(0)


def import_in_children(module: str) -> None:
    """Make every process that `multiprocessing` spawns from here on import a module as it starts.

    Such a process imports the main script again, but a notebook has none, so it would not know our environments' ids.
    """
    call_in_children(importlib.import_module, module)


def call_in_children(function: Callable[..., Any], *args: Any) -> None:
    """Make every process that `multiprocessing` spawns from here on call `function(*args)` as it starts.

    The arguments are pickled for each child, so a dictionary arrives with the contents that it has by then.
    """
    # Every Process copies this private dictionary and pickles it for the child. If a Python has none, nothing happens.
    inherited = getattr(multiprocessing.current_process(), "_config", {})
    inherited[f"{function.__module__}.{function.__name__}"] = _CallOnUnpickling(function, args)


class _CallOnUnpickling:
    """An object that calls `function(*args)` when it is unpickled."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.args = args

    def __reduce__(self) -> tuple[Any, ...]:
        return _call_and_rebuild, (self.function, self.args)


def _call_and_rebuild(function: Callable[..., Any], args: tuple[Any, ...]) -> _CallOnUnpickling:
    """Make the call, and return the object again so that the child's children make it too."""
    function(*args)
    return _CallOnUnpickling(function, args)


def usable_cores() -> int:
    """Return the number of cores that this process may run on, but no more than `NUMBA_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(cores, int(limit)), 1) if limit.isdecimal() else cores


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context in which linear algebra uses one thread.

    OpenBLAS wakes its threads even for a 4 x 4 matrix. On busy cores, waiting for them takes far longer than the work.
    """
    return cast(AbstractContextManager[object], _thread_pools().limit(limits=1, user_api="blas"))


@cache
def _thread_pools() -> ThreadpoolController:
    # SciPy has a separate BLAS, which is found only if it is loaded.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()
