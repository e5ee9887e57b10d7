"""Tune an island's relays on its training days, and judge them on its test days."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.method import Spec, Specs, resolve_methods
from fcuc_bench.benchmark.run import MAX_JOBS
from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.registry import SPLITS
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring import score
from fcuc_bench.support.arrays import as_seed
from fcuc_bench.support.files import sole_writer
from fcuc_bench.support.processes import usable_cores
from fcuc_bench.support.progress import Progress, silent
from fcuc_bench.system import System
from fcuc_bench.testing.defeats import worst_event
from fcuc_bench.tuning import comparison
from fcuc_bench.tuning.blocks import with_blocks
from fcuc_bench.tuning.guards import hours_like
from fcuc_bench.tuning.schedules import (
    Day,
    Planned,
    Scheduler,
    cases_of,
    days_of,
    of_split,
    thinned,
    with_every_split,
    with_schedules,
)
from fcuc_bench.tuning.search import TuningHours, best_relays, expected_loss_mw
from fcuc_bench.tuning.settings import feeder_order, scheme_of
from fcuc_bench.tuning.written import REPLANNED, RelayStudy, check_folder, write_study

USUAL_METHODS = "standard", "tobit-headroom"
MAX_ROUNDS = 10
MAX_EFFORT = 100
_USUAL_JOBS = 8
_PLANNER_DAYS = 40

# From a system with the stages to start from, the schedules to tune on and those that must stay safe.
Tune = Callable[[System, Sequence[Planned], Sequence[Planned]], System | None]


def tune_relays(
    suite: str,
    methods: Specs | None = None,
    *,
    out: str | os.PathLike[str] = "fcuc-relays",
    system: SystemLike | None = None,
    blocks: str | os.PathLike[str] | None = None,
    keep_order: bool = False,
    alternate: int = 0,
    planner: Spec = "relay-steps",
    also: str | Sequence[str] = (),
    days: int | None = None,
    effort: float = 1.0,
    time_limit: float = 5.0,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress = silent,
) -> RelayStudy:
    """Set each relay stage's frequency, RoCoF threshold and delay for the least expected loss of customers' load.

    No event of the training days may end worse than it does today, also under draws of wrong dynamics. Blocks and
    breaker times stay. It is a study on a one-bus model, and no setting sheet.

    Args:
        suite: The name of a suite of one island. It is tuned on training days, chosen on validation days and judged
            on test days.
        methods: What schedules the days, as in `bench`; a folder of your own schedules will do. By default `standard`
            and `tobit-headroom`.
        out: The folder for `system.toml`, `report.html` and the tables. The same call reuses its schedules.
        system: A variant of the island to start from: a `System`, its name or its file.
        blocks: A table of blocks, in the place of the system's stages that cut customers.
        keep_order: Whether the feeders keep the order in which they go.
        alternate: How many times to schedule for the tuned relays, and then tune again.
        planner: The method that schedules for the relays, in those rounds.
        also: Further suites of the island, on all of whose days to judge.
        days: The most days of each split to use. By default all.
        effort: How long the search is, as a multiple of the usual.
        time_limit: Seconds for each schedule.
        seed: Decides the search.
        jobs: How many cores to use. By default all, up to 8. The result does not depend on it.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        A `RelayStudy`.
    """
    seed, jobs = as_seed(seed), min(usable_cores(), _USUAL_JOBS) if jobs is None else jobs
    _check_options(alternate, days, effort, time_limit, jobs)
    folder, methods, notes = Path(out), USUAL_METHODS if methods is None else methods, list[str]()
    chosen = days_of(suite, [also] if isinstance(also, str) else also, system)
    chosen = thinned(with_schedules(chosen, methods), days) if days else chosen
    today = chosen[0].scenario.system
    staged, order = (
        with_blocks(today, Path(blocks), notes) if blocks is not None else (today, feeder_order(today.relays))
    )
    if not staged.relays:
        raise InputError(f"{today.name} has no relay stages. List its blocks in a table, and give that as --blocks.")
    if alternate:
        _check_planner(planner, today)
    check_folder(folder, [own for own in (system, blocks) if isinstance(own, str | os.PathLike)])

    def tune(start: System, planned: Sequence[Planned], other: Sequence[Planned]) -> System | None:
        parts = of_split(planned, "train"), of_split(planned, "validation"), of_split(other, "train")
        hours = TuningHours(*(cases_of(own, start, today) for own in parts if own))
        relays = best_relays(today, start, scheme_of(start, order * keep_order), hours, effort, seed, jobs, progress)
        if relays is None:
            return None
        tuned = dataclasses.replace(start, relays=relays)
        gains = expected_loss_mw(tuned, hours.validation) < expected_loss_mw(today, hours.validation)
        return tuned if gains or blocks is not None else None

    with sole_writer(folder):
        scheduler = Scheduler(folder / "schedules", time_limit, jobs, progress, notes)
        planned = with_every_split(scheduler.plan("given", methods, chosen, staged), notes)
        tuned, scores = tune(staged, planned, ()) or _untuned(today, blocks is not None, notes), None
        if alternate:
            tuned, scores, planned = _alternated(today, tuned, planned, planner, alternate, scheduler, tune)
        progress("Judging", 0, 1)
        study = _judged(folder, today, _renamed(tuned, suite), planned, scores, seed, notes)
        write_study(study, today, of_split(planned, "test"), suite, seed)
    progress("Judging", 1, 1)
    return study


def _check_options(alternate: int, days: int | None, effort: float, time_limit: float, jobs: int) -> None:
    Settings(time_limit=time_limit)
    for name, value, least, most in (
        ("alternate", alternate, 0, MAX_ROUNDS),
        ("days", 1 if days is None else days, 1, math.inf),
        ("jobs", jobs, 1, MAX_JOBS),
    ):
        if not isinstance(value, int | np.integer) or not least <= value <= most:
            span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"{name} is {value!r}; it must be a whole number, {span}.")
    if not 0 < effort <= MAX_EFFORT:
        raise InputError(f"effort is {effort!r}; it must be above 0, and at most {MAX_EFFORT}.")


def _check_planner(planner: Spec, today: System) -> None:
    if not today.relays:
        raise InputError(
            f"{today.name} has no relays to schedule for yet. Tune them once, and alternate with --system."
        )
    if isinstance(resolve_methods([planner])[0].source, Path):
        raise InputError(
            "The planner must make new schedules for each setting of the relays, so it cannot be a folder."
        )


def _untuned(today: System, from_blocks: bool, notes: list[str]) -> System:
    if from_blocks:
        raise InputError("No settings of these blocks were found that make no training event worse. Raise --effort.")
    notes.insert(0, "NOTHING WAS CHANGED: no settings were found that are as safe as today's, and shed less.")
    return today


def _alternated(
    today: System, first: System, given: list[Planned], planner: Spec, rounds: int, scheduler: Scheduler, tune: Tune
) -> tuple[System, pd.DataFrame, list[Planned]]:
    """The relays on which the planner does best on validation days, the four scores, and all schedules to judge on."""
    days = list({one.day.name: Day(one.day, one.split) for one in given if one.split in SPLITS}.values())

    def plan(name: str, system: System, split: str) -> list[Planned]:
        own = thinned([day for day in days if day.split == split], _PLANNER_DAYS if split == "train" else None)
        return scheduler.plan(f"{name}-{split}", [planner], own, system)

    tried = [(first, plan("round-0", first, "validation"))]
    for k in range(rounds):
        system, validation = tried[-1]
        if (tuned := tune(system, plan(f"round-{k}", system, "train") + validation, given)) is None:
            scheduler.notes.append(f"Round {k + 1} found no better settings, and was the last.")
            break
        tried.append((tuned, plan(f"round-{k + 1}", tuned, "validation")))
    best = int(np.argmin([_mean_scores(*own)["total_cost_eur"] for own in tried]))
    chosen = f"round {best}" if best else "the first tuning"
    scheduler.notes.append(f"The validation days chose the settings of {chosen}, out of {len(tried)} tried.")
    final, usual = tried[best][0], [one for one in given if one.split == "test" and one.method == given[0].method]
    both = plan("final", final, "test")
    four = {
        "neither": (today, usual),
        "tuning": (first, usual),
        "scheduling": (today, plan("today", today, "test")),
        "both": (final, both),
    }
    shared = set.intersection(*({one.day.name for one in own} for _, own in four.values()))
    rows = [
        {"change": change, "method": own[0].method}
        | _mean_scores(system, [one for one in own if one.day.name in shared])
        for change, (system, own) in four.items()
    ]
    return final, pd.DataFrame(rows), given + [one._replace(method=one.method + REPLANNED) for one in both]


def _mean_scores(system: System, planned: Sequence[Planned]) -> dict[str, float]:
    scores = pd.DataFrame(
        score(one.day, one.schedule_mw, system=system, shedding="relays", dynamics_error=0.0).to_dict()
        for one in planned
    )
    means = {key: float(scores[key].mean()) for key in ("total_cost_eur", "operation_cost_eur", "relay_shed_mw")}
    return means | {"blackouts": int(scores["blackouts"].sum())}


def _renamed(tuned: System, suite: str) -> System:
    source = f"{tuned.source}\nThe relays' thresholds and delays are tuned by fcuc relays, on the suite {suite}."
    name = f"{tuned.name.removesuffix('-tuned')[:50]}-tuned"
    return dataclasses.replace(tuned, name=name, source=source.strip())


def _judged(
    folder: Path,
    today: System,
    tuned: System,
    planned: list[Planned],
    scores: pd.DataFrame | None,
    seed: int,
    notes: list[str],
) -> RelayStudy:
    space = hours_like(tuned, cases_of(of_split(planned, "train"), tuned))
    try:
        defeat = worst_event(tuned, demand_mw=(space.least_demand_mw, space.most_demand_mw), unless=today, seed=seed)
    except InputError:
        defeat = None
        notes.append("No hour in the training days' range of demand can hold static reserve, so none was searched.")
    unseen = [one for one in planned if one.split not in ("train", "validation")]
    return RelayStudy(
        system=tuned,
        settings=comparison.settings_table(today, tuned),
        results=comparison.summary(today, tuned, planned, seed),
        worse=comparison.worse_events(comparison.events_table(today, tuned, unseen)),
        scores=scores,
        defeat=defeat,
        notes=tuple(dict.fromkeys(notes)),
        folder=folder,
    )
