"""Tune an island's relays on its training days, and judge them on its test days.

A plan is one method's schedule for one day. The "given" plans are those of the user's methods. To alternate is to have
the planner make new plans for the tuned relays, and then to tune again. A tuning with a `refusal` keeps today's relays.
"""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import as_seed
from fcuc_bench._util.files import locked_folder
from fcuc_bench._util.processes import usable_cores
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.method import Spec, Specs, resolve_methods
from fcuc_bench.benchmark.options import MAX_JOBS
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.model import System
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import score
from fcuc_bench.studies.relay_tuning import report
from fcuc_bench.studies.relay_tuning.cases import (
    Day,
    Plan,
    Scheduler,
    days_with_schedules,
    in_splits,
    load_days,
    scheduled_cases,
    thin_days,
    with_every_split,
)
from fcuc_bench.studies.relay_tuning.guards import SHORT_SEARCH_HOURS, search_space
from fcuc_bench.studies.relay_tuning.report import REPLANNED, RelayStudy
from fcuc_bench.studies.relay_tuning.search import Tuner, Tuning
from fcuc_bench.studies.relay_tuning.settings import feeder_order, with_blocks

USUAL_METHODS = "standard", "tobit-headroom"
MAX_ROUNDS = 10
MAX_EFFORT = 100
_USUAL_JOBS = 8
_MOST_REPLANNED_TRAINING_DAYS = 40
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
    progress: Progress = ignore_progress,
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
    seed = as_seed(seed)
    jobs = min(usable_cores(), _USUAL_JOBS) if jobs is None else jobs
    _check_options(alternate, days, effort, time_limit, jobs)
    folder = Path(out)
    methods = USUAL_METHODS if methods is None else methods
    notes: list[str] = []
    study_days = load_days(suite, [also] if isinstance(also, str) else also, system)
    if days:
        study_days = thin_days(days_with_schedules(study_days, methods), days)
    today = study_days[0].scenario.system
    # `staged` is the island with the stages to tune, at their first settings.
    if blocks is None:
        staged = today
        order = feeder_order(today.relays)
    else:
        staged, order = with_blocks(today, Path(blocks), notes)
    if not staged.relays:
        raise InputError(f"{today.name} has no relay stages. List its blocks in a table, and give that as --blocks.")
    if alternate:
        _check_planner(planner, today)
    report.check_folder(folder, [path for path in (system, blocks) if isinstance(path, str | os.PathLike)])

    kept_order = order if keep_order else []
    tuner = Tuner(
        today, staged, kept_order, must_gain=blocks is None, effort=effort, seed=seed, jobs=jobs, progress=progress
    )
    with locked_folder(folder):
        scheduler = Scheduler(folder / "schedules", time_limit, jobs, progress, notes, trust)
        given = with_every_split(scheduler.plan("given", methods, study_days, staged), notes)
        replanner = _Replanner(scheduler, planner, given)
        first_tuning = tuner.tune(staged, given)
        _require_settings(first_tuning, blocks)
        tuning = _alternate(tuner, first_tuning, replanner, alternate) if alternate else first_tuning

        def plans_and_results(island: System) -> tuple[list[Plan], pd.DataFrame]:
            replanned = replanner.plan("final", island, "test") if alternate else []
            plans = given + [plan._replace(method=plan.method + REPLANNED) for plan in replanned]
            return plans, report.results_table(today, island, plans, seed)

        progress("Judging", 0, 1)
        plans, results = plans_and_results(tuning.system)
        # Unseen days can only refuse the settings. To mend on them, or to try others, would be to tune on them.
        if refusal := _refusal_by_results(results):
            first_tuning = tuning = Tuning(today, refusal)
            plans, results = plans_and_results(today)
        _require_settings(tuning, blocks)
        scores = _scores_table(today, first_tuning.system, tuning.system, replanner, plans) if alternate else None
        unseen = [plan for plan in plans if plan.split not in ("train", "validation")]
        study = RelayStudy(
            system=today if tuning.refusal else _label_as_tuned(tuning.system, suite),
            settings=report.settings_table(today, tuning.system),
            results=results,
            worse=report.worse_events(report.events_table(today, tuning.system, unseen)),
            scores=scores,
            defeat=tuning.defeat,
            notes=tuple(dict.fromkeys(_tuning_notes(tuning, given) + notes)),
            folder=folder,
            changed=not tuning.refusal,
        )
        report.write_study(study, today, in_splits(plans, "test"), suite, seed)
    progress("Judging", 1, 1)
    return study


def _check_options(alternate: int, days: int | None, effort: float, time_limit: float, jobs: int) -> None:
    Settings(time_limit=time_limit)  # It refuses a bad time limit.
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
    """Raise an `InputError` if the tuning of new blocks was refused, since they have no settings to fall back on."""
    if tuning.refusal and blocks is not None:
        raise InputError(f"{blocks}: {tuning.refusal} No settings were written. {_REMEDY}")


def _refusal_by_results(results: pd.DataFrame) -> str:
    """Return why settings with these results must not be written, or an empty string if they may be."""
    failed = results[results["end_worse"] + results["end_worse_under_draws"] > 0]
    if failed.empty:
        return ""
    return (
        f"the tuned settings were refused on days that they were not tuned on ({', '.join(failed['split'].unique())}). "
        f"There, {count_with_noun(failed['end_worse'].sum(), 'event')} ended worse than today with "
        "the dynamics on file, and "
        f"{failed['end_worse_under_draws'].sum()} under draws of wrong dynamics."
    )


def _tuning_notes(tuning: Tuning, given: Sequence[Plan]) -> list[str]:
    """Return notes on settings that were refused or moved back, and on checks that could not be made."""
    notes = []
    if tuning.refusal:
        notes.append(f"NOTHING WAS CHANGED: {tuning.refusal} {_REMEDY}")
    elif tuning.kept_share < 1:
        notes.append(
            f"The search's best settings could not be mended, so they were moved {1 - tuning.kept_share:.0%} of the "
            "way back to where it began, and mended from there."
        )
    space = search_space(tuning.system, scheduled_cases(in_splits(given, "train"), tuning.system))
    _, valid = space.decode(np.random.default_rng(0).random((SHORT_SEARCH_HOURS, space.dimensions)))
    if not valid.any():
        notes.append("No hour was found that can hold static reserve, so only the scheduled hours were checked.")
    return notes


@dataclasses.dataclass(frozen=True)
class _Replanner:
    """Has the planner schedule the days of the `given` schedules again, for other relays."""

    scheduler: Scheduler
    planner: Spec
    given: list[Plan]

    def plan(self, name: str, system: System, split: str) -> list[Plan]:
        days = list({plan.day.name: Day(plan.day, split) for plan in in_splits(self.given, split)}.values())
        if split == "train":
            days = thin_days(days, _MOST_REPLANNED_TRAINING_DAYS)
        return self.scheduler.plan(f"{name}-{split}", [self.planner], days, system)


def _alternate(tuner: Tuner, first: Tuning, replanner: _Replanner, rounds: int) -> Tuning:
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


def _scores_table(
    today: System, first: System, final: System, replanner: _Replanner, plans: Sequence[Plan]
) -> pd.DataFrame:
    """Return the test days' scores with neither change, with tuning alone, with scheduling alone, and with both."""
    usual = [plan for plan in in_splits(plans, "test") if plan.method == plans[0].method]
    replanned = [plan for plan in plans if plan.method.endswith(REPLANNED)]
    variants = {
        "neither": (today, usual),
        "tuning": (first, usual),
        "scheduling": (today, replanner.plan("today", today, "test")),
        "both": (final, replanned),
    }
    common_days = set.intersection(*({plan.day.name for plan in schedules} for _, schedules in variants.values()))
    return pd.DataFrame(
        {"change": change, "method": schedules[0].method.removesuffix(REPLANNED)}
        | _mean_scores(system, [plan for plan in schedules if plan.day.name in common_days])
        for change, (system, schedules) in variants.items()
    )


def _mean_scores(system: System, plans: Sequence[Plan]) -> dict[str, float]:
    """Return the plans' mean costs and shed MW under the system's relays, and their total of blackouts."""
    scores = pd.DataFrame(
        score(plan.day, plan.schedule_mw, system=system, shedding="relays", dynamics_error=0.0).to_dict()
        for plan in plans
    )
    means = {key: float(scores[key].mean()) for key in ("total_cost_eur", "operation_cost_eur", "relay_shed_mw")}
    return means | {"blackouts": int(scores["blackouts"].sum())}


def _label_as_tuned(tuned: System, suite: str) -> System:
    source = f"{tuned.source}\nThe relays' thresholds and delays are tuned by fcuc relays, on the suite {suite}."
    name = f"{tuned.name.removesuffix('-tuned')[:50]}-tuned"
    return dataclasses.replace(tuned, name=name, source=source.strip())
