"""Tune each method's margin for forecast error, in the same way for ours and the user's.

A margin is in standard deviations (sigmas) of the error in net demand. The best one has the least expected score on
validation days, per MW of peak demand. The search starts at 2.5, and takes steps of 0.5 for as long as a step gains.
Where solves are slow, it uses every fourth of those days. A method that only chooses commitments is quick, and is
searched again from 0 if that is better.
"""

import contextlib
import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from fcuc_bench.benchmark.attempt import FAILED_EUR, Attempt
from fcuc_bench.benchmark.jobs import JobGroup, jobs_of
from fcuc_bench.benchmark.leaderboard import period_name
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.options import Options, track_of
from fcuc_bench.benchmark.workers import run_attempts
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import scenario_variant
from fcuc_bench.scenarios.generator import family_of
from fcuc_bench.scenarios.registry import load_suite, splits_of

_STEP_SIGMAS = 0.5
_MAX_SIGMAS = 6.0
_FIRST_SIGMAS = MARGIN_SIGMAS, MARGIN_SIGMAS + _STEP_SIGMAS, MARGIN_SIGMAS - _STEP_SIGMAS
_SLOW_DAY_STRIDE = 4


class _Trial(NamedTuple):
    """One group's method with one margin on one validation day."""

    group_index: int
    sigmas: float
    attempt: Attempt


def with_tuned_margins(methods: Sequence[Method], days: Sequence[Scenario], options: Options) -> list[JobGroup]:
    """Return a group of jobs for each board, method and island, with its margin tuned if the method takes one."""
    groups = [
        JobGroup(method, island_days, conditions)
        for conditions, method, island_days in product(options.boards, methods, _days_by_island(days))
    ]
    validation_groups = {
        index: group._replace(days=_validation_days(group.days[0]))
        for index, group in enumerate(groups)
        if group.method.takes("margin_sigmas", forecast_error=True)
    }
    validation_days = [day for group in validation_groups.values() for day in group.days]
    if overlap := {day.name for day in validation_days} & {day.name for day in days}:
        period = period_name({day.hours for day in validation_days})
        warnings.warn(
            f"The margins are tuned on {count_with_noun(len(overlap), period)} that this run also reports on.",
            stacklevel=4,
        )
    margins = tuned_margins(list(validation_groups.values()), options)
    for index, sigmas in zip(validation_groups, margins, strict=True):
        groups[index] = _with_margin(groups[index], sigmas)
    return groups


def tuned_margins(groups: Sequence[JobGroup], options: Options) -> list[float]:
    """Return each group's best margin on its days. All search in step, so that workers start once for each step."""
    costs: list[dict[float, float]] = [{} for _ in groups]
    while True:
        margins = [_search(costs[index], group.method.chooses == "commitment") for index, group in enumerate(groups)]
        trials = [
            _Trial(index, sigmas, attempt)
            for index, margin in enumerate(margins)
            if margin not in costs[index]
            for sigmas in ([margin] if costs[index] else _FIRST_SIGMAS)
            for attempt in _attempts_with_margin(groups[index], sigmas, options)
        ]
        if not trials:
            return margins
        _add_costs(costs, trials, groups, options)


def _search(costs: Mapping[float, float], also_from_zero: bool) -> float:
    """Return the best margin, given the costs of those tried. If the search needs one more, return that one."""
    best = _descend(costs, MARGIN_SIGMAS)
    if also_from_zero and best in costs and (0.0 not in costs or costs[0.0] < costs[best]):
        return _descend(costs, 0.0)
    return best


def _descend(costs: Mapping[float, float], sigmas: float) -> float:
    """Step up and then down from a margin while the cost falls. Return where that ends, or the first untried margin."""
    if sigmas not in costs:
        return sigmas
    for step in (_STEP_SIGMAS, -_STEP_SIGMAS):
        while 0 <= sigmas + step <= _MAX_SIGMAS:
            if sigmas + step not in costs:
                return sigmas + step
            if costs[sigmas + step] >= costs[sigmas]:
                break
            sigmas += step
    return sigmas


def _add_costs(
    costs: list[dict[float, float]], trials: Sequence[_Trial], groups: Sequence[JobGroup], options: Options
) -> None:
    """Run the trials, and write each margin's mean expected score per MW of peak demand into its group's `costs`."""
    day_costs = defaultdict(list)
    # These groups have yet to show that their method can schedule any day.
    without_schedule = {trial.group_index for trial in trials if not costs[trial.group_index]}
    with contextlib.closing(run_attempts([trial.attempt for trial in trials], options)) as results:
        for done, (trial_index, result) in enumerate(results, 1):
            index, sigmas, attempt = trials[trial_index]
            cost_eur = getattr(result, "objective_eur", None)
            if cost_eur is None:
                raise InputError(
                    f"The margin of '{groups[index].method.name}' cannot be tuned. With {sigmas:g} on "
                    f"{attempt.scenario.name}: {result.message}"
                )
            if cost_eur < FAILED_EUR:
                without_schedule.discard(index)
            day_costs[index, sigmas].append(cost_eur / attempt.scenario.system.scale_mw)
            options.progress("Tuning margins", done, len(trials))
    if without_schedule:
        name = groups[min(without_schedule)].method.name
        raise InputError(f"The margin of '{name}' cannot be tuned: it has no schedule for any day.")
    for (index, sigmas), values in day_costs.items():
        # Sorting makes the sum the same, whichever day finished first.
        costs[index][sigmas] = float(np.mean(sorted(values)))


def _attempts_with_margin(group: JobGroup, sigmas: float, options: Options) -> list[Attempt]:
    """Return the attempts that give the expected score of a margin on each of the days that are used."""
    system = group.days[0].system
    # Ramps and batteries link the hours, which makes a solve ten times as long.
    links_hours = system.ramps_can_bind or system.can_shift
    is_slow = track_of(options.track).hourly or links_hours or _is_generated(group.days[0])
    if is_slow and group.method.chooses != "commitment":
        group = group._replace(days=group.days[::_SLOW_DAY_STRIDE])
    jobs = jobs_of(_with_margin(group, sigmas), [0], options)
    return [dataclasses.replace(job.work, expected_score_only=True) for job in jobs if isinstance(job.work, Attempt)]


def _with_margin(group: JobGroup, sigmas: float) -> JobGroup:
    settings = dataclasses.replace(group.conditions.settings, margin_sigmas=sigmas)
    return group._replace(conditions=group.conditions._replace(settings=settings))


def _is_generated(day: Scenario) -> bool:
    return family_of(day.system.name) != day.system.name


def _suite_of(day: Scenario) -> str:
    return day.name.partition("/")[0]


def _days_by_island(days: Sequence[Scenario]) -> list[list[Scenario]]:
    """Group the days that share a margin. Generated islands share one, as no two of their days have the same island."""
    islands = defaultdict(list)
    for day in days:
        island = day.system.shedding if _is_generated(day) else day.system.content_hash
        islands[_suite_of(day), island].append(day)
    return list(islands.values())


def _validation_days(day: Scenario) -> list[Scenario]:
    """Return the validation days of this day's suite, on its variant of the island."""
    suite = _suite_of(day)
    try:
        has_validation_days = "validation" in splits_of(suite).values()
    except InputError:
        has_validation_days = False
    if not has_validation_days:
        raise InputError(
            f"A margin is tuned on validation days, and the suite of {day.name} has none. Give one with --margin."
        )
    if _is_generated(day):
        return load_suite(suite, "validation", shedding=day.system.shedding)
    return [scenario_variant(other, day.system) for other in load_suite(suite, "validation")]
