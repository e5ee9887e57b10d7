"""Tune an island's relays on its training days, and judge them on its test days."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import as_seed
from fcuc_bench._util.files import sole_writer
from fcuc_bench._util.processes import usable_cores
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.method import Spec, Specs, resolve_methods
from fcuc_bench.benchmark.options import MAX_JOBS
from fcuc_bench.errors import InputError, counted
from fcuc_bench.model import System
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import score
from fcuc_bench.studies.relay_tuning import comparison
from fcuc_bench.studies.relay_tuning.cases import SHORT_SEARCH_HOURS, searched_hours
from fcuc_bench.studies.relay_tuning.report import REPLANNED, RelayStudy, check_folder, write_study
from fcuc_bench.studies.relay_tuning.schedules import (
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
from fcuc_bench.studies.relay_tuning.search import Tuner, Tuning
from fcuc_bench.studies.relay_tuning.settings import feeder_order, with_blocks

USUAL_METHODS = "standard", "tobit-headroom"
MAX_ROUNDS = 10
MAX_EFFORT = 100
_USUAL_JOBS = 8
_PLANNER_DAYS = 40
_REMEDY = "More days or more effort may help."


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
    trust: bool = False,
    progress: Progress = silent,
) -> RelayStudy:
    """Set each relay stage's frequency, RoCoF threshold and delay for the least expected loss of customers' load.

    The settings are mended until no event ends worse than it does today: on the training and validation days, also
    under wrong dynamics, and in a search of valid hours. The test days then check them once. If no settings pass all
    of that, today's are kept, and the first note says so. Blocks and breaker times stay. It is a study on a one-bus
    model, and no setting sheet.

    Args:
        suite: The name of a suite of one island. It is tuned on training days, chosen on validation days and judged
            on test days.
        methods: What schedules the days, as in `bench`; a folder of your own schedules will do. By default `standard`
            and `tobit-headroom`.
        out: The folder for `system.toml`, `report.html` and the tables. The same call reuses its schedules, as
            `bench` does.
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
        trust: Also reuse the schedules of your own code, if its source is unchanged.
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

    tuner = Tuner(today, staged, order if keep_order else [], blocks is None, effort, seed, jobs, progress)
    with sole_writer(folder):
        scheduler = Scheduler(folder / "schedules", time_limit, jobs, progress, notes, trust)
        given = with_every_split(scheduler.plan("given", methods, chosen, staged), notes)
        replanner = _Replanner(scheduler, planner, given)
        first = tuning = tuner.tune(staged, given)
        _require_settings(tuning, blocks)
        if alternate:
            tuning = _alternated(tuner, first, replanner, alternate)

        def judged(island: System) -> tuple[list[Planned], pd.DataFrame]:
            replanned = replanner.plan("final", island, "test") if alternate else []
            planned = given + [one._replace(method=one.method + REPLANNED) for one in replanned]
            return planned, comparison.summary(today, island, planned, seed)

        progress("Judging", 0, 1)
        planned, results = judged(tuning.system)
        # Unseen days can only refuse the settings. To mend on them, or to try others, would be to tune on them.
        if refusal := _refusal_by_results(results):
            first = tuning = Tuning(today, refusal)
            planned, results = judged(today)
        _require_settings(tuning, blocks)
        scores = _four_scores(today, first.system, tuning.system, replanner, planned) if alternate else None
        unseen = [one for one in planned if one.split not in ("train", "validation")]
        study = RelayStudy(
            system=today if tuning.refusal else _renamed(tuning.system, suite),
            settings=comparison.settings_table(today, tuning.system),
            results=results,
            worse=comparison.worse_events(comparison.events_table(today, tuning.system, unseen)),
            scores=scores,
            defeat=tuning.defeat,
            notes=tuple(dict.fromkeys(_notes_of(tuning, given) + notes)),
            folder=folder,
            changed=not tuning.refusal,
        )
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


def _require_settings(tuning: Tuning, blocks: str | os.PathLike[str] | None) -> None:
    """New blocks have no settings of today to fall back on."""
    if tuning.refusal and blocks is not None:
        raise InputError(f"{blocks}: {tuning.refusal} No settings were written. {_REMEDY}")


def _refusal_by_results(results: pd.DataFrame) -> str:
    """Return why settings with these results must not be written, or an empty string if they may be."""
    failed = results[results["end_worse"] + results["end_worse_under_draws"] > 0]
    if failed.empty:
        return ""
    return (
        f"the tuned settings were refused on days that they were not tuned on ({', '.join(failed['split'].unique())}). "
        f"There, {counted(failed['end_worse'].sum(), 'event')} ended worse than today with the dynamics on file, and "
        f"{failed['end_worse_under_draws'].sum()} under draws of wrong dynamics."
    )


def _notes_of(tuning: Tuning, given: Sequence[Planned]) -> list[str]:
    notes = []
    if tuning.refusal:
        notes.append(f"NOTHING WAS CHANGED: {tuning.refusal} {_REMEDY}")
    elif tuning.kept_share < 1:
        notes.append(
            f"The search's best settings could not be mended, so they were moved {1 - tuning.kept_share:.0%} of the "
            "way back to where it began, and mended from there."
        )
    space = searched_hours(tuning.system, cases_of(of_split(given, "train"), tuning.system))
    if not space.at(np.random.default_rng(0).random((SHORT_SEARCH_HOURS, space.dimensions)))[1].any():
        notes.append("No hour was found that can hold static reserve, so only the scheduled hours were checked.")
    return notes


@dataclasses.dataclass(frozen=True)
class _Replanner:
    """Has the planner schedule the days of the `given` schedules again, for other relays."""

    scheduler: Scheduler
    planner: Spec
    given: list[Planned]

    def plan(self, name: str, system: System, split: str) -> list[Planned]:
        days = list({one.day.name: Day(one.day, split) for one in of_split(self.given, split)}.values())
        days = thinned(days, _PLANNER_DAYS if split == "train" else None)
        return self.scheduler.plan(f"{name}-{split}", [self.planner], days, system)


def _alternated(tuner: Tuner, first: Tuning, replanner: _Replanner, rounds: int) -> Tuning:
    """Return the settings on which the planner does best on validation days, mended for all of its schedules."""
    notes = replanner.scheduler.notes
    tunings = [first]
    validations = [replanner.plan("round-0", first.system, "validation")]
    replanned = list(validations[0])
    for k in range(rounds):
        train = replanner.plan(f"round-{k}", tunings[-1].system, "train")
        replanned += train
        tuning = tuner.tune(tunings[-1].system, train + validations[-1], replanner.given)
        if tuning.refusal:
            notes.append(f"Round {k + 1} found no better settings, and was the last.")
            break
        tunings.append(tuning)
        validations.append(replanner.plan(f"round-{k + 1}", tuning.system, "validation"))
        replanned += validations[-1]
    costs_eur = [
        _mean_scores(tuning.system, validation)["total_cost_eur"]
        for tuning, validation in zip(tunings, validations, strict=True)
    ]
    best = int(np.argmin(costs_eur))
    chosen = f"round {best}" if best else "the first tuning"
    notes.append(f"The validation days chose the settings of {chosen}, out of {len(tunings)} tried.")
    if tunings[best].refusal:
        return tunings[best]
    # A schedule made for some settings runs nearer to their thresholds than those that they were tuned on.
    mended = tuner.mend(tunings[best].system, replanned, replanner.given)
    return mended._replace(kept_share=mended.kept_share * tunings[best].kept_share)


def _four_scores(
    today: System, first: System, final: System, replanner: _Replanner, planned: Sequence[Planned]
) -> pd.DataFrame:
    """Return the test days' scores with neither change, with tuning alone, with scheduling alone, and with both."""
    usual = [one for one in of_split(planned, "test") if one.method == planned[0].method]
    replanned = [one for one in planned if one.method.endswith(REPLANNED)]
    four = {
        "neither": (today, usual),
        "tuning": (first, usual),
        "scheduling": (today, replanner.plan("today", today, "test")),
        "both": (final, replanned),
    }
    shared = set.intersection(*({one.day.name for one in schedules} for _, schedules in four.values()))
    return pd.DataFrame(
        {"change": change, "method": schedules[0].method.removesuffix(REPLANNED)}
        | _mean_scores(system, [one for one in schedules if one.day.name in shared])
        for change, (system, schedules) in four.items()
    )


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
