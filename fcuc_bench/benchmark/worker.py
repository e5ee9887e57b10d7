"""The worker process. It answers a task with its result, and no task with the stamp of its code."""

import os
import pickle
import sys
import threading
import time
from typing import Any

from fcuc_bench.benchmark.provenance import code_stamp
from fcuc_bench.errors import in_one_line
from fcuc_bench.support.clock import working_time_s
from fcuc_bench.support.processes import serve

TIMED_OUT = 124

_deadline = [float("inf")]


def _watch() -> None:
    while working_time_s() < _deadline[0]:
        time.sleep(0.2)
    os._exit(TIMED_OUT)


def _answer(request: tuple[list[str], bytes] | None) -> Any:
    from fcuc_bench.benchmark.shipping import Refusal
    from fcuc_bench.benchmark.task import Failure, perform

    if request is None:
        return code_stamp()
    search_path, packed = request
    sys.path[:0] = [folder for folder in search_path if folder not in sys.path]
    started = working_time_s()
    try:
        task = pickle.loads(packed)
        _deadline[0] = started + task.timeout_s
        # A result that cannot be pickled is the method's fault too.
        return pickle.loads(pickle.dumps(perform(task)))
    except Refusal as refusal:
        return refusal
    except BaseException as error:
        return Failure("error", in_one_line(error), working_time_s() - started)
    finally:
        _deadline[0] = float("inf")


if __name__ == "__main__":
    threading.Thread(target=_watch, daemon=True).start()
    serve(_answer)
