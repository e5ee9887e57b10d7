"""Tune margins for forecast error, by one rule for every method: ours and the user's.

The rule is the least expected score on validation days, in steps of half a standard deviation from 2.5, for as long as
a step gains. Where solves are slow, it takes every fourth of those days. A method that only commits is quick, and
starts again from 0 if that is better. Scores count per MW of peak demand.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.progress import Progress
from fcuc_bench.benchmark.attempt import FAILED_EUR, Task
from fcuc_bench.benchmark.jobs import Execute, plan_jobs
from fcuc_bench.benchmark.leaderboard import period_name
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.options import track_of
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError, counted
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import varied
from fcuc_bench.scenarios.generator import family_of
from fcuc_bench.scenarios.registry import load_suite, splits_of

_STEP, _MOST = 0.5, 6.0
_EVERY = 4


class Entry(NamedTuple):
    """One method on some days, which its conditions are yet to vary."""

    method: Method
    days: Sequence[Scenario]
    conditions: Conditions


class _Unknown(Exception):
    """The walk needs the cost of this margin next."""


def with_tuned_margins(
    entries: Sequence[Entry], track: str, trips: bool | None, portable: bool, execute: Execute, progress: Progress
) -> list[Entry]:
    """An entry for each method and island. Generated islands share one margin, as no two days have the same."""
    parts = []
    for entry in entries:
        islands: dict[tuple[str, str], list[Scenario]] = {}
        for day in entry.days:
            island = day.system.shedding if _is_generated(day) else day.system.content_hash
            islands.setdefault((day.name.partition("/")[0], island), []).append(day)
        parts += [entry._replace(days=days) for days in islands.values()]
    tuned = [k for k, own in enumerate(parts) if own.method.takes("margin_sigmas", forecast_error=True)]
    trials = [parts[k]._replace(days=_validation_days(parts[k].days[0])) for k in tuned]
    if seen := {day.name for own in trials for day in own.days} & {day.name for own in parts for day in own.days}:
        period = period_name({day.hours for trial in trials for day in trial.days})
        warnings.warn(
            f"The margins are tuned on {counted(len(seen), period)} that this run also reports on.", stacklevel=3
        )
    for k, sigmas in zip(tuned, tuned_margins(trials, track, trips, portable, execute, progress), strict=True):
        parts[k] = _with_margin(parts[k], sigmas)
    return parts


def _with_margin(entry: Entry, sigmas: float) -> Entry:
    settings = dataclasses.replace(entry.conditions.settings, margin_sigmas=sigmas)
    return entry._replace(conditions=entry.conditions._replace(settings=settings))


def _is_generated(day: Scenario) -> bool:
    return family_of(day.system.name) != day.system.name


def _validation_days(day: Scenario) -> list[Scenario]:
    """Those of this day's suite, on its variant of the island."""
    suite, found = day.name.partition("/")[0], False
    with contextlib.suppress(InputError):
        found = "validation" in splits_of(suite).values()
    if not found:
        raise InputError(
            f"A margin is tuned on validation days, and the suite of {day.name} has none. Give one with --margin."
        )
    if _is_generated(day):
        return load_suite(suite, "validation", shedding=day.system.shedding)
    return [varied(own, day.system) for own in load_suite(suite, "validation")]


def tuned_margins(
    trials: Sequence[Entry], track: str, trips: bool | None, portable: bool, execute: Execute, progress: Progress
) -> list[float]:
    """All walk in step, so that the workers are started once for each step."""
    known: list[dict[float, float]] = [{} for _ in trials]
    found: dict[int, float] = {}
    planned: set[int] = set()
    while True:
        tasks: list[tuple[int, float, Task]] = []
        for k, trial in enumerate(trials):
            try:
                found[k] = _best(known[k], quick=trial.method.chooses == "commitment")
            except _Unknown as unknown:
                wanted = unknown.args if known[k] else (MARGIN_SIGMAS, MARGIN_SIGMAS + _STEP, MARGIN_SIGMAS - _STEP)
                tasks += [
                    (k, sigmas, task) for sigmas in wanted for task in _tasks(trial, sigmas, track, trips, portable)
                ]
        if not tasks:
            return [found[k] for k in range(len(trials))]
        costs: dict[tuple[int, float], list[float]] = {}
        with contextlib.closing(execute([task for *_, task in tasks])) as results:
            for done, (index, result) in enumerate(results, 1):
                k, sigmas, task = tasks[index]
                if (cost_eur := getattr(result, "objective_eur", None)) is None:
                    raise InputError(
                        f"The margin of '{trials[k].method.name}' cannot be tuned. With {sigmas:g} on "
                        f"{task.scenario.name}: {result.message}"
                    )
                planned |= {k} if cost_eur < FAILED_EUR else set()
                costs.setdefault((k, sigmas), []).append(cost_eur / task.scenario.system.scale_mw)
                progress("Tuning margins", done, len(tasks))
        for (k, sigmas), own in costs.items():
            known[k][sigmas] = float(np.mean(sorted(own)))
        for k in {k for k, *_ in tasks} - planned:
            raise InputError(
                f"The margin of '{trials[k].method.name}' cannot be tuned: it has no schedule for any day."
            )


def _tasks(trial: Entry, sigmas: float, track: str, trips: bool | None, portable: bool) -> list[Task]:
    method, days, conditions = _with_margin(trial, sigmas)
    system = days[0].system
    # Ramps and batteries link the hours, which makes a solve ten times as long.
    slow = track_of(track).hourly or system.ramps_can_bind or system.can_shift or _is_generated(days[0])
    days = days[:: _EVERY if slow and method.chooses != "commitment" else 1]
    jobs = plan_jobs([method], days, [0], track, conditions, portable, trips)
    return [dataclasses.replace(job.work, expectation=True) for job in jobs if isinstance(job.work, Task)]


def _best(known: Mapping[float, float], quick: bool) -> float:
    def cost(sigmas: float) -> float:
        if sigmas not in known:
            raise _Unknown(sigmas)
        return known[sigmas]

    best = _walk(cost, MARGIN_SIGMAS)
    return _walk(cost, 0.0) if quick and cost(0.0) < cost(best) else best


def _walk(cost: Callable[[float], float], best: float) -> float:
    for step in (_STEP, -_STEP):
        while 0 <= best + step <= _MOST and cost(best + step) < cost(best):
            best += step
    return best
