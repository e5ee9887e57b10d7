"""Run each task in a worker process, so that a method that raises, hangs or dies costs one row."""

import threading
import time

import cloudpickle

from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.provenance import differences
from fcuc_bench.benchmark.shipping import Refusal
from fcuc_bench.benchmark.task import Failure, Task
from fcuc_bench.benchmark.worker import TIMED_OUT
from fcuc_bench.support.processes import Helper, HelperDied, search_path

# The worker times itself, leaving out compilation. This is for one too stuck even for that.
_BACKSTOP_S = 120.0
# How it ends by its timer for compiled code, and by being killed.
_STOPPED = 1, -9


class Worker(Helper):
    """A process serves one family of tasks, so that no method meets what another imported or changed."""

    def __init__(self) -> None:
        super().__init__("fcuc_bench.benchmark.worker")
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
            if unlike := differences(client_stamp, self._stamp):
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
