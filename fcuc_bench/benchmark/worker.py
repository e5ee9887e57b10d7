"""The worker process. It answers a task with its result, and no task with the stamp of its code."""

import dataclasses
import faulthandler
import os
import pickle
import sys
import threading
import time
from functools import cache
from typing import Any

from fcuc_bench._util.clock import working_time_s
from fcuc_bench._util.processes import serve
from fcuc_bench.benchmark.provenance import code_stamp
from fcuc_bench.benchmark.user_code import as_imported, sources_of
from fcuc_bench.errors import in_one_line

TIMED_OUT = 124
_NEVER_S = 1e6
_STUCK_S = 5.0
_STARTED_AT = time.time()

_deadline = [float("inf")]


def _watch() -> None:
    while working_time_s() < _deadline[0]:
        _arm()
        time.sleep(0.2)
    os._exit(TIMED_OUT)


def _arm() -> None:
    """Compiled code can hold the interpreter, and `_watch` with it. This timer needs neither."""
    left_s = min(max(_deadline[0] - working_time_s(), 0), _NEVER_S)
    faulthandler.dump_traceback_later(left_s + _STUCK_S, file=_nowhere(), exit=True)


@cache
def _nowhere() -> int:
    return os.open(os.devnull, os.O_WRONLY)


@cache
def _search_first(folders: tuple[str, ...]) -> None:
    """A process serves one method of a user's, so this happens once."""
    sys.path[:0] = folders


def _answer(request: tuple[list[str], bytes] | None) -> Any:
    from fcuc_bench.benchmark.attempt import Failure, Played, perform
    from fcuc_bench.benchmark.shipping import Refusal

    if request is None:
        return code_stamp()
    search_path, packed = request
    sys.path[:0] = [folder for folder in search_path if folder not in sys.path]
    started = working_time_s()
    try:
        task = pickle.loads(packed)
        _deadline[0] = started + task.timeout_s
        _arm()
        if not isinstance(task.method, str):
            _search_first(task.method.folders)
        result = perform(task)
        if not isinstance(task.method, str) and isinstance(result, Played):
            # Only here is it known which modules the method imports as it runs.
            imported = as_imported(sources_of(list(sys.modules.values()), task.method.package), _STARTED_AT)
            result = dataclasses.replace(result, sources=imported | task.method.sources)
        # A result that cannot be pickled is the method's fault too.
        return pickle.loads(pickle.dumps(result))
    except Refusal as refusal:
        return refusal
    except BaseException as error:
        return Failure("error", in_one_line(error), working_time_s() - started)
    finally:
        _deadline[0] = float("inf")


if __name__ == "__main__":
    threading.Thread(target=_watch, daemon=True).start()
    serve(_answer)
