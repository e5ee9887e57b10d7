"""The oracles' solutions, from which gaps are measured. Each is called a *reference*.

Those of the built-in test days are shipped in the package. Any other is cached in the user's folder once it has been
computed, together with the time limit that it was given. Both kinds are JSON documents, keyed by `reference_key`.
"""

import contextlib
import dataclasses
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._util.files import data_home, read_document, write_document
from fcuc_bench.baselines.oracles.bounds import (
    CONCAVITY_CLAUSE,
    REFUTED,
    checked_solution,
    is_small_fleet,
    tangents_prove_bound,
)
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario

ORACLES = ("oracle", "commit-oracle")
SHIPPED_DATA_FOLDER = Path(__file__).parents[1] / "data"
_FORMAT_AND_VERSION = "fcuc-references", 1
# JSON has no infinity, so this stands for no time limit.
_UNLIMITED_S = 1e9


def reference_key(scenario: Scenario, method: str) -> str:
    return f"{method}-{scenario.content_hash}"


def stored_reference(scenario: Scenario, method: str = "oracle") -> Solution | None:
    """Return a day's shipped reference, or else its cached one, or None."""
    entry = _shipped_entries().get(reference_key(scenario, method))
    if entry:
        return _from_entry(entry)
    cached = _read_cache(scenario, method)
    return cached.solution if cached else None


def could_improve(scenario: Scenario, method: str, time_limit_s: float, *, retry: bool = False) -> bool:
    """True if a day's reference is a cached one that is not proven optimal, and had less time than `time_limit_s`.

    With `retry`, it does not matter how much time it had.
    """
    if reference_key(scenario, method) in _shipped_entries():
        return False
    cached = _read_cache(scenario, method)
    if cached is None or cached.solution.status != "feasible":
        return False
    return retry or time_limit_s > cached.time_limit_s


def cache_reference(scenario: Scenario, method: str, solution: Solution, time_limit_s: float) -> Solution:
    """Cache and return the cheaper schedule and the higher bound of this solution and of any that is cached already."""
    earlier = _read_cache(scenario, method)
    if earlier:
        time_limit_s = max(earlier.time_limit_s, time_limit_s)
        is_refuted = REFUTED in earlier.solution.message or REFUTED in solution.message
        if earlier.solution.schedule is not None and not is_refuted:
            solution = _best_of_both(scenario, earlier.solution, solution)
    if solution.status != "no-solution":
        key = reference_key(scenario, method)
        # A cache that cannot be written only means that the reference is computed again.
        with contextlib.suppress(InputError):
            write_references(_cache_path(key), {key: solution}, time_limit_s=min(time_limit_s, _UNLIMITED_S))
    return solution


def _best_of_both(scenario: Scenario, earlier: Solution, later: Solution) -> Solution:
    """Return the cheaper solution with the higher bound, among those that have a schedule. A tie goes to the later."""
    solutions = [solution for solution in (later, earlier) if solution.schedule is not None]
    cheaper = min(solutions, key=lambda solution: solution.objective_eur or 0.0)
    bound_eur = max(solution.bound_eur or 0.0 for solution in solutions)
    best = Incumbent(cheaper.schedule, cheaper.objective_eur or 0.0, bound_eur)
    merged = checked_solution(scenario, best, cheaper.estimated_ufls_mw, cheaper.message)
    return dataclasses.replace(merged, solve_time_s=cheaper.solve_time_s)


def read_references(path: Path) -> dict[str, Solution]:
    """Return the references in a file that has nothing else, by key."""
    return {key: _from_entry(entry) for key, entry in read_document(path, *_FORMAT_AND_VERSION).items()}


def write_references(path: Path, solutions: Mapping[str, Solution], **other_entries: Any) -> None:
    """Write references to a file, by key, with any other entries beside them."""
    entries = {key: _to_entry(solution) for key, solution in solutions.items()}
    write_document(path, *_FORMAT_AND_VERSION, entries | other_entries)


def _from_entry(entry: dict[str, Any]) -> Solution:
    schedule = None if entry["schedule"] is None else np.array(entry["schedule"], dtype=np.float64)
    return Solution(**{**entry, "schedule": schedule})


def _to_entry(solution: Solution) -> dict[str, Any]:
    """Return a solution in JSON's types. An output of 0.0 is written as 0, which keeps the files small."""
    rows = None if solution.schedule is None else [[mw or 0 for mw in row] for row in solution.schedule.tolist()]
    return {**dataclasses.asdict(solution), "schedule": rows}


@cache
def _shipped_entries() -> dict[str, Any]:
    documents = (
        read_document(path, *_FORMAT_AND_VERSION) for path in sorted(SHIPPED_DATA_FOLDER.glob("references-*.json"))
    )
    return {key: entry for document in documents for key, entry in document.items()}


class _Cached(NamedTuple):
    """A reference in the user's cache, and the time limit that it was given."""

    solution: Solution
    time_limit_s: float


def _cache_path(key: str) -> Path:
    return data_home() / "references" / f"{key}.json"


def _read_cache(scenario: Scenario, method: str) -> _Cached | None:
    """Return a day's cached reference, or None if it is missing or damaged, or if its bound may be false."""
    key = reference_key(scenario, method)
    with contextlib.suppress(InputError, KeyError, TypeError, ValueError):
        document = read_document(_cache_path(key), *_FORMAT_AND_VERSION)
        solution = _from_entry(document[key])
        if "time_limit_s" in document:
            return _Cached(solution, float(document["time_limit_s"]))
        # A file of the first release has no time limit, and its bound may assume concavity where that fails.
        assumes_concavity = CONCAVITY_CLAUSE in solution.message and is_small_fleet(scenario)
        if not assumes_concavity or tangents_prove_bound(scenario):
            return _Cached(solution, solution.solve_time_s)
    return None
