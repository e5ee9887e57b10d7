"""The oracles' schedules, scores and bounds: shipped for the test splits, else cached once computed."""

import contextlib
import dataclasses
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench._util.files import home, read_document, write_document
from fcuc_bench.baselines.oracles.bounds import CONCAVE, REFUTED, checked_solution, is_small, tangents_bound
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario

ORACLES = ("oracle", "commit-oracle")
SHIPPED = Path(__file__).parents[1] / "data"
_FORMAT = "fcuc-references", 1
_FOR_EVER_S = 1e9


def reference_key(scenario: Scenario, method: str) -> str:
    return f"{method}-{scenario.content_hash}"


def stored_reference(scenario: Scenario, method: str = "oracle") -> Solution | None:
    if entry := _shipped().get(reference_key(scenario, method)):
        return _solution(entry)
    return _cached(scenario, method)[0]


def could_improve(scenario: Scenario, method: str, time_limit_s: float, *, retry: bool = False) -> bool:
    """Whether a cached reference is unproven, and had less time than this. With `retry`, no more time will do."""
    if reference_key(scenario, method) in _shipped():
        return False
    solution, had_s = _cached(scenario, method)
    return solution is not None and solution.status == "feasible" and (retry or time_limit_s > had_s)


def cache_reference(scenario: Scenario, method: str, solution: Solution, time_limit_s: float) -> Solution:
    """Keep the better schedule and the better bound of this solve and an earlier one, and return them."""
    earlier, had_s = _cached(scenario, method)
    if earlier and earlier.schedule is not None and REFUTED not in earlier.message + solution.message:
        solution = _combined(scenario, earlier, solution)
    if solution.status != "no-solution":
        with contextlib.suppress(InputError):
            key = reference_key(scenario, method)
            write_references(_cache_path(key), {key: solution}, time_limit_s=min(max(had_s, time_limit_s), _FOR_EVER_S))
    return solution


def _combined(scenario: Scenario, earlier: Solution, later: Solution) -> Solution:
    found = [solution for solution in (later, earlier) if solution.schedule is not None]
    cheaper = min(found, key=lambda solution: solution.objective_eur or 0.0)
    best = Incumbent(
        cheaper.schedule, cheaper.objective_eur or 0.0, max(solution.bound_eur or 0.0 for solution in found)
    )
    merged = checked_solution(scenario, best, cheaper.estimated_ufls_mw, cheaper.message)
    return dataclasses.replace(merged, solve_time_s=cheaper.solve_time_s)


def _cached(scenario: Scenario, method: str) -> tuple[Solution | None, float]:
    """The user's own reference, and the time that it was given."""
    key = reference_key(scenario, method)
    # A damaged cache is only a reason to compute the reference again.
    with contextlib.suppress(InputError, KeyError, TypeError, ValueError):
        document = read_document(_cache_path(key), *_FORMAT)
        solution = _solution(document[key])
        if "time_limit_s" in document:
            return solution, float(document["time_limit_s"])
        # The first release stored no time limit, and took every critical loss to be concave.
        if CONCAVE not in solution.message or not is_small(scenario) or tangents_bound(scenario):
            return solution, solution.solve_time_s
    return None, 0.0


def _solution(entry: dict[str, Any]) -> Solution:
    schedule = None if entry["schedule"] is None else np.array(entry["schedule"], dtype=np.float64)
    return Solution(**{**entry, "schedule": schedule})


def read_references(path: Path) -> dict[str, Solution]:
    return {key: _solution(entry) for key, entry in read_document(path, *_FORMAT).items()}


def write_references(path: Path, solutions: Mapping[str, Solution], **notes: Any) -> None:
    def plain(solution: Solution) -> dict[str, Any]:
        rows = None if solution.schedule is None else [[mw or 0 for mw in row] for row in solution.schedule.tolist()]
        return {**dataclasses.asdict(solution), "schedule": rows}

    write_document(path, *_FORMAT, {key: plain(solution) for key, solution in solutions.items()} | notes)


def _cache_path(key: str) -> Path:
    return home() / "references" / f"{key}.json"


@cache
def _shipped() -> dict[str, Any]:
    documents = (read_document(path, *_FORMAT) for path in sorted(SHIPPED.glob("references-*.json")))
    return {key: entry for document in documents for key, entry in document.items()}
