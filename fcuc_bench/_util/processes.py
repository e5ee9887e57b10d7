"""Processes and threads: helper processes, the children of `multiprocessing`, and the threads of BLAS."""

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
from importlib import import_module
from typing import Any, BinaryIO, cast

from threadpoolctl import ThreadpoolController

# Helper processes that answer pickled requests on a pipe, and never outlive the process that started them.

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

# Waits for its input to close, as it does however its parent ends, and then kills a group of processes.
_GUARD = 'read line; kill -s KILL -- "-$0"'

_helpers: "weakref.WeakSet[Helper]" = weakref.WeakSet()
_serving = threading.Event()


class HelperDied(Exception):
    def __init__(self, status: int) -> None:
        super().__init__(f"its process ended with status {status}")
        self.status = status


class Helper:
    """Runs `python -m module`, whose main calls `serve`. It starts when first asked, and again after a death."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None
        _helpers.add(self)

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def ask(self, request: Any) -> Any:
        """Any interruption, Ctrl-C too, ends the process with the work that it has in hand."""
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
        self.close()
        process = self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", self._module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(search_path())},
            start_new_session=True,
        )
        if os.name == "posix":
            # A helper that is held in compiled code cannot see for itself that this process has gone.
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, str(process.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            threading.Thread(target=_end_orphans, args=(process,), daemon=True).start()

    def kill(self) -> None:
        """Safe from any thread. Also ends whatever the helper itself started."""
        if process := self._process:
            _kill_group(process)

    def close(self) -> None:
        self.kill()
        for process in self._let_go():
            with contextlib.suppress(OSError), process:
                process.kill()

    def disown(self) -> None:
        """In a forked child: leave the helper to the parent, and do not hold its pipes open."""
        for process in self._let_go():
            process.returncode = 0
            for pipe in filter(None, (process.stdin, process.stdout)):
                # The buffer's lock may be held by a thread that the fork left behind.
                cast(Any, pipe).raw.close()

    def _let_go(self) -> list[subprocess.Popen[bytes]]:
        processes = [process for process in (self._guard, self._process) if process]
        self._guard = self._process = None
        return processes


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()


def _end_orphans(process: subprocess.Popen[bytes]) -> None:
    """What a dead helper had forked would hold its pipe open, and so hide its death."""
    process.wait()
    _kill_group(process)


def kill_helpers() -> None:
    for helper in list(_helpers):
        helper.kill()


def _disown_helpers() -> None:
    for helper in list(_helpers):
        helper.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_helpers)


def search_path() -> list[str]:
    return [folder or os.getcwd() for folder in sys.path]  # noqa: PTH109


def usable_cores() -> int:
    """Those that this process may run on, and no more than `NUMBA_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    most = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(cores, int(most)), 1) if most.isdecimal() else cores


def is_helper() -> bool:
    return _serving.is_set()


def serve(answer: Callable[[Any], Any], *, quiet: bool = False) -> None:
    """The helper's side. What it prints goes to standard error, or if `quiet`, nowhere."""
    _serving.set()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere if quiet else 2, 1)
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    while True:
        replies.write(pickle.dumps(answer(inbox.get())))
        replies.flush()


def _listen(requests: BinaryIO, inbox: "queue.Queue[Any]") -> None:
    """The pipe closes when the parent ends or is killed."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)
        os._exit(0)


# Set up the processes that `multiprocessing` spawns as this one is set up. Such a process imports the main script
# again, but a notebook has none. It would not know our environments' ids, though it knows CartPole's.


class _Call:
    """Unpickling this makes the call, and gives the same again for the next generation."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return _called, (self.function, self.args)


def _called(function: Callable[..., Any], args: tuple[Any, ...]) -> _Call:
    function(*args)
    return _Call(function, args)


def call_in_children(function: Callable[..., Any], *args: Any) -> None:
    """The arguments are pickled as each child starts, so a dictionary arrives as it is then."""
    # Every Process copies this, and takes it along. If a Python drops it, children only have to import us.
    inherited = getattr(multiprocessing.current_process(), "_config", {})
    inherited[f"{function.__module__}.{function.__name__}"] = _Call(function, args)


def import_in_children(module: str) -> None:
    call_in_children(importlib.import_module, module)


# Keep linear algebra on small matrices to one thread.


def one_blas_thread() -> AbstractContextManager[object]:
    """OpenBLAS wakes its threads even for a 4 x 4 matrix. On busy cores, waiting for them takes many times the work."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


@cache
def _controller() -> ThreadpoolController:
    # SciPy has a BLAS of its own, which is found only if it is loaded.
    import_module("scipy.linalg")
    return ThreadpoolController()
