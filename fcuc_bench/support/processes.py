"""Helper processes that answer pickled requests on a pipe, and never outlive the process that started them."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, BinaryIO, cast

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class HelperDied(Exception):
    def __init__(self, status: int) -> None:
        super().__init__(f"its process ended with status {status}")
        self.status = status


class Helper:
    """Runs `python -m module`, whose main calls `serve`. It starts when first asked, and again after a death."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def ask(self, request: Any) -> Any:
        """Any interruption, Ctrl-C too, ends the process with the work that it has in hand."""
        if not self.running:
            self.close()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", self._module],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(search_path())},
                start_new_session=True,
            )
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

    def kill(self) -> None:
        """Safe from any thread. Also ends whatever the helper itself started."""
        if process := self._process:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()

    def close(self) -> None:
        self.kill()
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                pass

    def disown(self) -> None:
        """In a forked child: leave the helper to the parent, and do not hold its pipes open."""
        process, self._process = self._process, None
        if process:
            process.returncode = 0
            for pipe in filter(None, (process.stdin, process.stdout)):
                # The buffer's lock may be held by a thread that the fork left behind.
                cast(Any, pipe).raw.close()


def search_path() -> list[str]:
    return [folder or os.getcwd() for folder in sys.path]  # noqa: PTH109


def serve(answer: Callable[[Any], Any], *, quiet: bool = False) -> None:
    """The helper's side. What it prints goes to standard error, or if `quiet`, nowhere."""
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
