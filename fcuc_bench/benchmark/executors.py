"""Where tasks run: on this machine's cores, or on a Dask cluster."""

import atexit
import queue
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.isolation import Worker
from fcuc_bench.benchmark.provenance import code_stamp
from fcuc_bench.benchmark.shipping import Refusal
from fcuc_bench.benchmark.task import Failure, Task
from fcuc_bench.errors import InputError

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
