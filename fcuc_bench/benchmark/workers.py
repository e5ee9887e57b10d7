"""The worker process. It answers a task with its result, and no task with the stamp of its code."""

import atexit
import dataclasses
import faulthandler
import hashlib
import importlib
import os
import pickle
import platform
import queue
import sys
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle

from fcuc_bench._util.clock import working_time_s
from fcuc_bench._util.processes import Helper, HelperDied, search_path, serve
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.attempt import Failure, Played, Task, perform
from fcuc_bench.benchmark.shipping import Refusal, version_differences
from fcuc_bench.benchmark.user_code import may_be_edited, sources_of
from fcuc_bench.errors import InputError, in_one_line

_LINKED = ".baselines", ".envs", ".scenarios"


def source_folders() -> list[Path]:
    return [Path(importlib.import_module(f"fcuc_bench{name}").__path__[0]) for name in ("", *_LINKED)]


@cache
def package_fingerprint() -> str:
    """Changes with any edit to the code, or to shipped data that is no reference, even under one version number."""
    (core, *linked), hasher = source_folders(), hashlib.sha256()
    own = sorted(path for path in core.iterdir() if f".{path.name}" not in (*_LINKED, ".__pycache__"))
    for root in (*own, *linked):
        for path in sorted(root.rglob("*"), key=Path.as_posix) if root.is_dir() else [root]:
            if path.suffix == ".npz":
                hasher.update(path.read_bytes())
            elif path.suffix in (".py", ".json", ".toml") and not path.name.startswith("references-"):
                # A clone on Windows has other line ends, and is the same code.
                hasher.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hasher.hexdigest()[:16]


def code_stamp() -> dict[str, str]:
    python = ".".join(platform.python_version_tuple()[:2])
    return {"fcuc-bench's code": package_fingerprint(), "ortools": version("ortools"), "Python": python}


# Run each task in a worker process, so that a method that raises, hangs or dies costs one row.

# The worker times itself, leaving out compilation. This is for one too stuck even for that.
_BACKSTOP_S = 120.0
# How it ends by its timer for compiled code, and by being killed.
_STOPPED = 1, -9


class Worker(Helper):
    """A process serves one family of tasks, so that no method meets what another imported or changed."""

    def __init__(self) -> None:
        super().__init__("fcuc_bench.benchmark.workers")
        self._family: str | None = None
        self._stamp: dict[str, str] = {}

    def run(self, task: Task, client_stamp: dict[str, str]) -> Solution | Failure | Refusal:
        started = time.monotonic()
        backstop = threading.Timer(task.timeout_s + _BACKSTOP_S, self.kill)
        backstop.daemon = True
        backstop.start()
        try:
            if task.family != self._family or not self.running:
                self.close()
                self._stamp, self._family = self.ask(None), task.family
            if unlike := version_differences(client_stamp, self._stamp):
                self.close()
                return Refusal(f"A worker has other code than this process: {unlike}. Its results would not be ours.")
            result: Solution | Failure | Refusal = self.ask((search_path(), cloudpickle.dumps(task)))
            return result
        except HelperDied as death:
            time_s = time.monotonic() - started
            if death.status == TIMED_OUT or (death.status in _STOPPED and time_s > task.timeout_s):
                return Failure("timeout", f"Stopped after {task.timeout_s:g} s with no answer.", task.timeout_s)
            return Failure("error", f"The method's process ended with status {death.status}.", time_s)
        finally:
            backstop.cancel()


# Where tasks run: on this machine's cores, or on a Dask cluster.

# Each task's index and result, in the order in which they finish.
Results = Generator[tuple[int, Solution | Failure], None, None]

_CONNECT_S = 10
_WORKERS_S = 120

_idle: queue.LifoQueue[Worker] = queue.LifoQueue()


def run_locally(tasks: Sequence[Task], jobs: int) -> Results:
    workers = [Worker() for _ in range(jobs)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)
    pool, stamp = ThreadPoolExecutor(jobs), code_stamp()
    try:
        futures = {pool.submit(_run_on, idle, task, stamp): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], _accepted(future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.kill()
        pool.shutdown()
        for worker in workers:
            worker.close()


def run_on_cluster(tasks: Sequence[Task], address: str) -> Results:
    """A task carries all that it needs and returns all that it made, so workers need no shared disk."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the 'cluster' extra: pip install '.[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKERS_S)
        except TimeoutError:
            raise InputError(f"The Dask scheduler at {address} had no worker after {_WORKERS_S} s.") from None
        stamp = code_stamp()
        futures = {client.submit(_run_remotely, task, stamp, pure=False): index for index, task in enumerate(tasks)}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                # A fault of the cluster is not the method's, so it must not become a row.
                raise InputError(
                    f"The cluster at {address} failed ({type(error).__name__}: {error}). Each worker needs "
                    "this version of fcuc-bench. Run the same command again to resume."
                ) from None
            yield futures.pop(future), _accepted(result)
            future.release()


def _accepted(result: Solution | Failure | Refusal) -> Solution | Failure:
    if isinstance(result, Refusal):
        raise InputError(str(result))
    return result


def _run_on(idle: "queue.LifoQueue[Worker]", task: Task, stamp: dict[str, str]) -> Solution | Failure | Refusal:
    try:
        worker = idle.get_nowait()
    except queue.Empty:
        atexit.register((worker := Worker()).close)
    try:
        return worker.run(task, stamp)
    finally:
        idle.put(worker)


def _run_remotely(task: Task, stamp: dict[str, str]) -> Solution | Failure | Refusal:
    """On a Dask worker, which keeps its own worker processes between tasks."""
    return _run_on(_idle, task, stamp)


TIMED_OUT = 124
_NEVER_S = 1e6
_STUCK_S = 5.0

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
            imported = sources_of(list(sys.modules.values()), task.method.package)
            imported |= dict.fromkeys(filter(may_be_edited, imported), "edited")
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
