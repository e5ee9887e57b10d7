"""The oracles' schedules, scores and bounds: shipped for the test splits, else cached once computed."""

import contextlib
import dataclasses
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench.baselines.solution import Solution
from fcuc_bench.errors import InputError
from fcuc_bench.scenario import Scenario
from fcuc_bench.storage import home, read_document, write_document

ORACLES = ("oracle", "commit-oracle")
SHIPPED = Path(__file__).parent / "data"
_FORMAT = "fcuc-references", 1


def reference_key(scenario: Scenario, method: str) -> str:
    return f"{method}-{scenario.content_hash}"


def stored_reference(scenario: Scenario, method: str = "oracle") -> Solution | None:
    key = reference_key(scenario, method)
    entry = _shipped().get(key)
    if entry is None and (path := _cache_path(key)).is_file():
        # A damaged cache is only a reason to compute the reference again.
        with contextlib.suppress(InputError):
            entry = read_document(path, *_FORMAT).get(key)
    if entry is None:
        return None
    schedule = None if entry["schedule"] is None else np.array(entry["schedule"], dtype=np.float64)
    return Solution(**{**entry, "schedule": schedule})


def cache_reference(scenario: Scenario, method: str, solution: Solution) -> None:
    if solution.status != "no-solution":
        with contextlib.suppress(InputError):
            key = reference_key(scenario, method)
            write_references(_cache_path(key), {key: solution})


def write_references(path: Path, solutions: Mapping[str, Solution]) -> None:
    def plain(solution: Solution) -> dict[str, Any]:
        rows = None if solution.schedule is None else [[mw or 0 for mw in row] for row in solution.schedule.tolist()]
        return {**dataclasses.asdict(solution), "schedule": rows}

    write_document(path, *_FORMAT, {key: plain(solution) for key, solution in solutions.items()})


def _cache_path(key: str) -> Path:
    return home() / "references" / f"{key}.json"


@cache
def _shipped() -> dict[str, Any]:
    documents = (read_document(path, *_FORMAT) for path in sorted(SHIPPED.glob("references-*.json")))
    return {key: entry for document in documents for key, entry in document.items()}
