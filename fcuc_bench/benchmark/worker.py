"""The worker process: reads pickled tasks on standard input, and writes their results on standard output."""

import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any, BinaryIO

TIMED_OUT = 124


def _listen(requests: BinaryIO, inbox: "queue.Queue[Any]") -> None:
    """The pipe closes when the run ends or is killed, and the worker must not outlive it."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
            os.killpg(0, signal.SIGKILL)
        os._exit(0)


def _watch(deadline: list[float]) -> None:
    from fcuc_bench.kernels.jit import working_time_s

    while working_time_s() < deadline[0]:
        time.sleep(0.2)
    os._exit(TIMED_OUT)


def _describe(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = "" if "InputError" in type(error).__name__ else f" ({Path(frame.filename).name}, line {frame.lineno})"
    return f"{type(error).__name__}: {error}"[:1000] + place


def main() -> None:
    # A method may print or read, so the two pipes move out of its way.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()

    from fcuc_bench.benchmark.task import Failure, perform
    from fcuc_bench.kernels.jit import working_time_s

    deadline = [float("inf")]
    threading.Thread(target=_watch, args=(deadline,), daemon=True).start()
    while True:
        search_path, packed = inbox.get()
        sys.path[:0] = [folder for folder in search_path if folder not in sys.path]
        started, reply = working_time_s(), b""
        try:
            task = pickle.loads(packed)
            deadline[0] = started + task.timeout_s
            reply = pickle.dumps(perform(task))
        except BaseException as error:
            reply = pickle.dumps(Failure("error", _describe(error), working_time_s() - started))
        deadline[0] = float("inf")
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    main()
