"""Run each task in a worker process, so that a method that raises, hangs or dies costs one row."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import cloudpickle

from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.task import Failure, Task
from fcuc_bench.benchmark.worker import TIMED_OUT

# The worker times itself, leaving out compilation. This is for one too stuck even for that.
_BACKSTOP_S = 120.0
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Worker:
    """One process, started when first needed and again after each death."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, task: Task) -> Solution | Failure:
        if self._process is None or self._process.poll() is not None:
            self.close()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "fcuc_bench.benchmark.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(_search_path())},
                start_new_session=True,
            )
        process, started = self._process, time.monotonic()
        assert process.stdin and process.stdout
        backstop = threading.Timer(task.timeout_s + _BACKSTOP_S, self.kill)
        backstop.daemon = True
        backstop.start()
        try:
            pickle.dump((_search_path(), cloudpickle.dumps(task)), process.stdin)
            process.stdin.flush()
            result: Solution | Failure = pickle.load(process.stdout)
            return result
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            time_s = time.monotonic() - started
            if process.returncode == TIMED_OUT or time_s > task.timeout_s + _BACKSTOP_S:
                return Failure("timeout", f"Stopped after {task.timeout_s:g} s with no answer.", task.timeout_s)
            return Failure("error", f"The method's process ended with status {process.returncode}.", time_s)
        finally:
            backstop.cancel()

    def kill(self) -> None:
        """Safe from any thread. Also ends whatever the method itself started."""
        if process := self._process:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()

    def close(self) -> None:
        self.kill()
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                pass


def _search_path() -> list[str]:
    return [folder or os.getcwd() for folder in sys.path]  # noqa: PTH109
