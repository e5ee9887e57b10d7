"""Perform attempts in worker processes, on this machine or on a Dask cluster.

An attempt is one method on one scenario with one seed. Each runs in a worker, so that a method that raises, hangs or
dies costs only its own row. The client is the process that called `bench`. A worker is this module run as a program,
and must have the same code as the client.
"""

import atexit
import dataclasses
import faulthandler
import hashlib
import importlib
import math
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
from fcuc_bench.benchmark.attempt import Attempt, CheckedSolution, Failure, perform
from fcuc_bench.benchmark.options import Options
from fcuc_bench.benchmark.shipping import PackedMethod, Refusal, version_differences
from fcuc_bench.benchmark.user_code import Sources, may_be_edited, sources_of
from fcuc_bench.errors import InputError, describe_exception

# Each attempt's index and result, in the order in which they finish. Closing the generator stops the work.
Results = Generator[tuple[int, Solution | Failure], None, None]

# Three things can stop an attempt that runs past its timeout. A thread of the worker does so at once, and leaves
# compilation out of the time. Compiled code can block that thread, so a timer follows. Last, the client kills it.
_TIMER_DELAY_S = 5.0
_KILL_DELAY_S = 120.0
_LONGEST_TIMER_S = 1e6
_EXIT_BY_THREAD = 124
_EXIT_BY_TIMER = 1
_EXIT_BY_KILL = -9

_WAIT_FOR_SCHEDULER_S = 10
_WAIT_FOR_CLUSTER_WORKER_S = 120
# These subpackages are links to folders beside the package, which a clone on Windows has as plain files.
_LINKED_PACKAGES = "baselines", "envs", "scenarios"


def run_attempts(attempts: Sequence[Attempt], options: Options) -> Results:
    """Perform the attempts on the cluster that the options name, or else in `options.jobs` local processes."""
    if options.scheduler:
        return _run_on_cluster(attempts, options.scheduler)
    return _run_locally(attempts, options.jobs)


def code_versions() -> dict[str, str]:
    """Return the versions that a result depends on besides its inputs. A worker must match the client in all."""
    python = ".".join(platform.python_version_tuple()[:2])
    return {"fcuc-bench's code": package_hash(), "ortools": version("ortools"), "Python": python}


@cache
def package_hash() -> str:
    """Return a hash of this package's source files and shipped data, apart from the oracles' stored scores."""
    core = _package_folder("fcuc_bench")
    roots = sorted(path for path in core.iterdir() if path.name not in (*_LINKED_PACKAGES, "__pycache__"))
    roots += [_package_folder(f"fcuc_bench.{name}") for name in _LINKED_PACKAGES]
    hasher = hashlib.sha256()
    for root in roots:
        paths = sorted(root.rglob("*"), key=Path.as_posix) if root.is_dir() else [root]
        for path in paths:
            if path.suffix == ".npz":
                hasher.update(path.read_bytes())
            elif path.suffix in (".py", ".json", ".toml") and not path.name.startswith("references-"):
                # A clone on Windows has other line ends, and is the same code.
                hasher.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hasher.hexdigest()[:16]


def _package_folder(name: str) -> Path:
    return Path(importlib.import_module(name).__path__[0])


class Worker(Helper):
    """The client's handle on a worker. Each user's method gets a new process, so none meets what another changed."""

    def __init__(self) -> None:
        super().__init__(__name__)
        self._process_key: str | None = None
        self._versions: dict[str, str] = {}

    def run(self, attempt: Attempt, client_versions: dict[str, str]) -> Solution | Failure | Refusal:
        """Have the process perform the attempt, and wait for the result. If the process dies, that is a failure."""
        started = time.monotonic()
        killer = threading.Timer(attempt.timeout_s + _KILL_DELAY_S, self.kill)
        killer.daemon = True
        killer.start()
        try:
            if attempt.process_key != self._process_key or not self.running:
                self.close()
                self._versions = self.ask(None)
                self._process_key = attempt.process_key
            if differences := version_differences(client_versions, self._versions):
                self.close()
                return Refusal(
                    f"A worker has other code than this process: {differences}. Its results would not be ours."
                )
            result: Solution | Failure | Refusal = self.ask((search_path(), cloudpickle.dumps(attempt)))
            return result
        except HelperDied as death:
            time_s = time.monotonic() - started
            was_stopped = death.status in (_EXIT_BY_TIMER, _EXIT_BY_KILL) and time_s > attempt.timeout_s
            if death.status == _EXIT_BY_THREAD or was_stopped:
                return Failure("timeout", f"Stopped after {attempt.timeout_s:g} s with no answer.", attempt.timeout_s)
            return Failure("error", f"The method's process ended with status {death.status}.", time_s)
        finally:
            killer.cancel()


# On a Dask worker: the processes that it keeps between attempts.
_idle_on_cluster: queue.LifoQueue[Worker] = queue.LifoQueue()


def _run_locally(attempts: Sequence[Attempt], worker_count: int) -> Results:
    """Perform the attempts in new worker processes, which end with the generator."""
    workers = [Worker() for _ in range(worker_count)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)
    versions = code_versions()
    pool = ThreadPoolExecutor(worker_count)
    try:
        futures = {pool.submit(_run_on_idle, attempt, versions, idle): index for index, attempt in enumerate(attempts)}
        for future in as_completed(futures):
            yield futures[future], _raise_if_refused(future.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.kill()
        pool.shutdown()
        for worker in workers:
            worker.close()


def _run_on_cluster(attempts: Sequence[Attempt], address: str) -> Results:
    """Perform the attempts with Dask. Each carries all that it needs, so the cluster needs no shared disk."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the 'cluster' extra: pip install '.[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=_WAIT_FOR_SCHEDULER_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_CLUSTER_WORKER_S)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} had no worker after {_WAIT_FOR_CLUSTER_WORKER_S} s."
            ) from None
        versions = code_versions()
        futures = {
            client.submit(_run_on_idle, attempt, versions, pure=False): index for index, attempt in enumerate(attempts)
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                # A fault of the cluster is not the method's, so it must not become a row.
                raise InputError(
                    f"The cluster at {address} failed ({type(error).__name__}: {error}). Each worker needs "
                    "this version of fcuc-bench. Run the same command again to resume."
                ) from None
            yield futures.pop(future), _raise_if_refused(result)
            future.release()


def _run_on_idle(
    attempt: Attempt, client_versions: dict[str, str], idle: queue.LifoQueue[Worker] = _idle_on_cluster
) -> Solution | Failure | Refusal:
    """Perform an attempt on an idle worker, or on a new one if all are busy."""
    try:
        worker = idle.get_nowait()
    except queue.Empty:
        worker = Worker()
        atexit.register(worker.close)
    try:
        return worker.run(attempt, client_versions)
    finally:
        idle.put(worker)


def _raise_if_refused(result: Solution | Failure | Refusal) -> Solution | Failure:
    if isinstance(result, Refusal):
        raise InputError(str(result))
    return result


class _Server:
    """What runs inside a worker process: it answers the client's requests, and ends the process if one hangs."""

    def __init__(self) -> None:
        self._deadline_s = math.inf
        self._devnull = os.open(os.devnull, os.O_WRONLY)
        self._has_users_folders = False
        threading.Thread(target=self._watch_deadline, daemon=True).start()

    def answer(self, request: tuple[list[str], bytes] | None) -> Any:
        """Answer the client's search path and a pickled attempt with the result, and None with the code's versions."""
        if request is None:
            return code_versions()
        client_path, pickled_attempt = request
        sys.path[:0] = [folder for folder in client_path if folder not in sys.path]
        started = working_time_s()
        try:
            attempt = pickle.loads(pickled_attempt)
            self._deadline_s = started + attempt.timeout_s
            self._set_timer()
            is_users = isinstance(attempt.method, PackedMethod)
            if is_users and not self._has_users_folders:
                sys.path[:0] = attempt.method.folders
                self._has_users_folders = True
            result = perform(attempt)
            if is_users and isinstance(result, CheckedSolution):
                result = dataclasses.replace(result, sources=_sources_used(attempt.method))
            # A result that cannot be pickled is the method's fault too.
            return pickle.loads(pickle.dumps(result))
        except Refusal as refusal:
            return refusal
        except BaseException as error:
            return Failure("error", describe_exception(error), working_time_s() - started)
        finally:
            self._deadline_s = math.inf

    def _watch_deadline(self) -> None:
        while working_time_s() < self._deadline_s:
            self._set_timer()
            time.sleep(0.2)
        os._exit(_EXIT_BY_THREAD)

    def _set_timer(self) -> None:
        """Have the process end soon after the deadline, even if compiled code holds the interpreter."""
        left_s = min(max(self._deadline_s - working_time_s(), 0), _LONGEST_TIMER_S)
        faulthandler.dump_traceback_later(left_s + _TIMER_DELAY_S, file=self._devnull, exit=True)


def _sources_used(method: PackedMethod) -> Sources:
    """Return the hashes of a method's files, with those that it imported as it ran, which only its worker knows."""
    sources = sources_of(list(sys.modules.values()), method.package)
    for path in filter(may_be_edited, list(sources)):
        # No file has this hash, so the row is never trusted.
        sources[path] = "edited"
    return sources | method.sources


if __name__ == "__main__":
    serve(_Server().answer)
