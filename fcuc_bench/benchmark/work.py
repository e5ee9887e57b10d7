"""Get the oracles' references and each job's result, from a store where there is one and else from workers."""

import contextlib
from collections.abc import Callable, Generator, Sequence

from fcuc_bench._util.progress import Progress
from fcuc_bench.baselines.oracles.references import (
    ORACLES,
    cache_reference,
    could_improve,
    reference_key,
    stored_reference,
)
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.attempt import Failure, Task
from fcuc_bench.benchmark.executors import Results
from fcuc_bench.benchmark.jobs import Job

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
        wanted = [(job.real, "oracle", False)]
        if job.method.source in ORACLES:
            wanted.append((job.planned_on, str(job.method.source), True))
        for day, method, listed in wanted:
            if (key := reference_key(day, method)) not in found and (stored := stored_reference(day, method)):
                found[key] = stored
            if (compute or listed) and (key not in found or could_improve(day, method, limit_s, retry=fresh)):
                missing[key] = Task(day, method, Settings(time_limit=limit_s))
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
    waiting: dict[str, tuple[Task, list[Job]]] = {}
    for job in jobs:
        work = own_reference(job, references) if job.method.source in ORACLES else job.work
        if isinstance(work, Task):
            waiting.setdefault(job.work_key, (work, []))[1].append(job)
        else:
            yield job, work
    if groups := list(waiting.values()):
        with contextlib.closing(execute([task for task, _ in groups])) as results:
            yield from ((job, result) for index, result in results for job in groups[index][1])


def own_reference(job: Job, references: References) -> Solution | Failure:
    """For a job whose method is an oracle."""
    return references[reference_key(job.planned_on, str(job.method.source))]
