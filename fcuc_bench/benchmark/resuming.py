"""Decide which rows of an earlier run are reused.

A row's key covers all that a built-in method, a weights file or a folder of schedules depends on. A user's code may
read anything, so its rows are reused only on the user's word.
"""

import functools
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from fcuc_bench.benchmark.folder import RunFolder
from fcuc_bench.benchmark.jobs import Job
from fcuc_bench.benchmark.rows import Row
from fcuc_bench.benchmark.user_code import file_hash
from fcuc_bench.errors import counted

RESUMING_LOG = logging.getLogger("fcuc_bench.bench.resuming")


def reusable_rows(folder: RunFolder, jobs: Sequence[Job], trust: bool) -> tuple[dict[str, Row], tuple[str, ...]]:
    """Return the stored rows to reuse, by key, and lines that say why others run again. The lines are logged too."""
    rows: dict[str, Row] = {}
    reasons: Counter[tuple[str, str]] = Counter()
    failed_since: Counter[str] = Counter()
    present_hash = functools.cache(file_hash)
    for job in jobs:
        row = folder.successful_row(job.key)
        if row is None:
            continue
        if job.method.is_users_code and (reason := _reason_to_run_again(job, row, trust, present_hash)):
            reasons[job.method.name, reason] += 1
            continue
        rows[job.key] = row
        if folder.has_later_failure(job.key):
            failed_since[job.method.name] += 1
    lines = [f"Running {counted(count, 'row')} of {name} again: {reason}." for (name, reason), count in reasons.items()]
    if trust:
        lines += [
            f"Running {name} again: its code or the data that it holds has changed."
            for name in _changed_methods(folder, jobs)
        ]
    for line in lines:
        RESUMING_LOG.warning(line)
    for name, count in failed_since.items():
        RESUMING_LOG.warning(f"Keeping {counted(count, 'earlier row')} of {name}, although a later attempt failed.")
    return rows, tuple(lines)


def method_checksums(jobs: Sequence[Job]) -> dict[str, list[str]]:
    """Return the checksums of each method that is a user's code, by name. An agent has one for each training seed."""
    checksums = defaultdict(set)
    for job in jobs:
        if job.method.is_users_code and job.packed_method:
            checksums[job.method.name].add(job.packed_method.checksum)
    return {name: sorted(found) for name, found in checksums.items()}


def _reason_to_run_again(job: Job, row: Row, trust: bool, present_hash: Callable[[str], str | None]) -> str:
    """Return why a row of a user's code cannot be reused, or an empty string if it can."""
    assert job.packed_method
    stored = row.get("sources") or {}
    # A file that the row does not list means that the method is loaded from another place.
    for path in (*job.packed_method.sources, *stored):
        if path not in stored or stored[path] != present_hash(path):
            return f"its source file {path} has changed"
    if not trust:
        return "your own code may read files that have changed. If none has, --trust (trust=True) keeps what is stored"
    return ""


def _changed_methods(folder: RunFolder, jobs: Sequence[Job]) -> list[str]:
    """The names under which the folder's last run had another method, and for which no row is stored."""
    earlier = folder.manifest().get("method_checksums", {}) if folder.has_run else {}
    with_rows = {job.method.name for job in jobs if folder.successful_row(job.key)}
    return [
        name
        for name, checksums in method_checksums(jobs).items()
        if earlier.get(name, checksums) != checksums and name not in with_rows
    ]
