"""Get the oracles' references and each job's result, from a store where there is one and else from workers."""

import contextlib
from collections.abc import Callable, Generator, Sequence

from fcuc_bench.baselines.oracles.references import (
    ORACLES,
    cache_reference,
    could_improve,
    reference_key,
    stored_reference,
)
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.executors import Results
from fcuc_bench.benchmark.jobs import Job
from fcuc_bench.benchmark.task import Failure, Task
from fcuc_bench.support.progress import Progress

Execute = Callable[[Sequence[Task]], Results]
References = dict[str, Solution | Failure]


def find_references(
    jobs: Sequence[Job], compute: bool, time_limit: float | None, fresh: bool, execute: Execute, progress: Progress
) -> References:
    """The oracles that the run ranks against or lists as methods. Those not stored are solved, and cached."""
    found: References = {}
    missing: dict[str, Task] = {}
    # A short time limit for the methods must not leave a poor reference in the cache.
    limit_s = max(time_limit or 0, DEFAULT_TIME_LIMIT_S)
    for job in jobs:
        for method in ORACLES:
            key, listed = reference_key(job.real, method), job.method.source == method
            if method == "oracle" or listed:
                if key not in found and (stored := stored_reference(job.real, method)):
                    found[key] = stored
                if (compute or listed) and (key not in found or could_improve(job.real, method, limit_s, retry=fresh)):
                    missing[key] = Task(job.real, method, Settings(time_limit=limit_s), False)
    if keys := list(missing):
        progress("Oracle references", 0, len(keys))
        with contextlib.closing(execute(list(missing.values()))) as results:
            for done, (index, result) in enumerate(results, 1):
                task = missing[keys[index]]
                if isinstance(result, Solution):
                    found[keys[index]] = cache_reference(task.scenario, str(task.method), result, limit_s)
                else:
                    found.setdefault(keys[index], result)
                progress("Oracle references", done, len(keys))
    return found


def results_of(
    jobs: Sequence[Job], references: References, execute: Execute
) -> Generator[tuple[Job, Solution | Failure], None, None]:
    """In the order in which they finish."""
    waiting: list[tuple[Job, Task]] = []
    for job in jobs:
        work = references[reference_key(job.real, str(job.method.source))] if job.method.source in ORACLES else job.work
        if isinstance(work, Task):
            waiting.append((job, work))
        else:
            yield job, work
    if waiting:
        with contextlib.closing(execute([task for _, task in waiting])) as results:
            yield from ((waiting[index][0], result) for index, result in results)
