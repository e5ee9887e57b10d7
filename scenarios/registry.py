"""Scenarios and suites by name: built in, imported, or registered from Python.

A scenario's name is `SUITE/LABEL`, as in `la-palma/day-200`, and each belongs to one of the `SPLITS`.
"""

import datetime
from collections.abc import Iterable, Sequence

from fcuc_bench._util.processes import call_in_children
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import scenario_variant
from fcuc_bench.scenarios.days import built_in_day, further_weeks, labels_of
from fcuc_bench.scenarios.generator import GENERATED_SUITE, generated_day, generated_splits
from fcuc_bench.scenarios.imports.archive import imported_names, load_import
from fcuc_bench.scenarios.systems import BUILT_IN, ISLANDS, SystemLike, load_system

SPLITS = ("train", "validation", "test")
# Users cannot give their suites these names.
_RESERVED = ("quick", *ISLANDS, "islands")
# These built-in suites give way to a user's own of the same name.
_UNRESERVED = (*(name for name in BUILT_IN if name not in ISLANDS), GENERATED_SUITE)

_QUICK_DAYS = tuple(f"{name}/day-{day:03d}" for name, suite in BUILT_IN.items() for day in suite.quick_days)
_WEEKS_PER_SEASON = 13
# The weeks of each season, from 0, that are not for training.
_HELD_OUT_WEEKS = {2: "test", 6: "validation"}

# Each registered scenario with its split, by suite and name.
_registered: dict[str, dict[str, tuple[Scenario, str]]] = {}


def register_scenario(scenario: Scenario, split: str = "test") -> None:
    """Make a scenario loadable by its name, and part of a suite, for the life of this process.

    Args:
        scenario: Its name has the form `SUITE/LABEL`.
        split: `train`, `validation` or `test`.
    """
    suite, _, label = scenario.name.partition("/")
    if not suite or not label:
        raise InputError(f"A registered scenario needs a name of the form SUITE/LABEL, not '{scenario.name}'.")
    if suite in (*_RESERVED, "paper", *imported_names()):
        raise InputError(f"The suite '{suite}' is built in or imported; give yours another name.")
    if split not in SPLITS:
        raise unknown_name_error("split", split, SPLITS)
    _registered.setdefault(suite, {})[scenario.name] = scenario, split
    call_in_children(_inherit_registered, _registered)


def _inherit_registered(registered: dict[str, dict[str, tuple[Scenario, str]]]) -> None:
    """Take over the parent's registered scenarios, in a process that `multiprocessing` has spawned."""
    _registered.update(registered)


def suite_names() -> list[str]:
    """The names of all suites: built in, imported and registered."""
    return list(dict.fromkeys([*_RESERVED, *_UNRESERVED, *imported_names(), *_registered]))


def is_built_in(suite: str) -> bool:
    """Return True if the name means one of our suites, and no suite of the user's has taken it."""
    return suite in _RESERVED or (suite in _UNRESERVED and suite not in (*imported_names(), *_registered))


def splits_of(suite: str) -> dict[str, str]:
    """Return the split of each scenario of a suite, by the scenario's name."""
    if suite == "quick":
        return dict.fromkeys(_QUICK_DAYS, "test")
    if suite == "islands":
        return {name: split for island in ISLANDS for name, split in splits_of(island).items()}
    if is_built_in(suite):
        if suite == GENERATED_SUITE:
            return generated_splits()
        if BUILT_IN[suite].weeks:
            return {f"{suite}/{label}": week.split for label, week in further_weeks(suite).items()}
        return _split_by_week(suite, labels_of(suite), BUILT_IN[suite].days_an_episode)
    if suite in _registered:
        return {name: split for name, (_, split) in _registered[suite].items()}
    if suite in imported_names():
        return _split_by_week(suite, list(load_import(suite)))
    if suite == "paper":
        raise InputError("The paper's days are not imported yet. Run: fcuc import paper")
    raise unknown_name_error("suite", suite, suite_names())


def suite_seeds(days: Iterable[Scenario]) -> Sequence[int]:
    """Return the default seeds that the suites of these days state, if all state the same ones, and else none."""
    suites = {day.name.partition("/")[0] for day in days}
    stated = {tuple(BUILT_IN[suite].seeds) if suite in BUILT_IN and is_built_in(suite) else () for suite in suites}
    return stated.pop() if len(stated) == 1 else ()


def learning_split(suite: str) -> str:
    """Return the split to learn from by default: `train`, or `all` if the suite has no training days."""
    return "train" if "train" in splits_of(suite).values() else "all"


def scenario_names(suite: str, split: str = "all") -> list[str]:
    """The names of a suite's days.

    Args:
        suite: Its name.
        split: `train`, `validation`, `test` or `all`.
    """
    if split not in (*SPLITS, "all"):
        raise unknown_name_error("split", split, (*SPLITS, "all"))
    splits = splits_of(suite)
    names = [name for name in splits if split in (splits[name], "all")]
    if not names:
        present = ", ".join(name for name in SPLITS if name in splits.values())
        raise InputError(f"The suite '{suite}' has no {split} days. Choose the split from: {present}, all.")
    return names


def load_scenario(
    scenario: str | Scenario, *, shedding: str | None = None, system: SystemLike | None = None
) -> Scenario:
    """One day, as a `Scenario`.

    Args:
        scenario: Its name, such as `la-palma/day-200`. A `Scenario` is returned as it is, unless it is to be varied.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.
    """
    return load_days([scenario], shedding, system)[0]


def load_days(scenarios: Iterable[str | Scenario], shedding: str | None, system: SystemLike | None) -> list[Scenario]:
    """Return these scenarios, under another shedding rule or on another system if one is given."""
    variant = None if system is None else load_system(system)
    return [scenario_variant(_find_scenario(scenario), variant, shedding) for scenario in scenarios]


def _find_scenario(scenario: str | Scenario) -> Scenario:
    """Return the scenario of this name, wherever it is kept. An unknown name is refused with the nearest ones."""
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str):
        raise InputError(f"One scenario or its name is needed, not {scenario!r:.60}.")
    suite, _, label = scenario.partition("/")
    if suite in BUILT_IN and label in labels_of(suite) and is_built_in(suite):
        return built_in_day(suite, label)
    if suite == GENERATED_SUITE and is_built_in(suite) and (day := generated_day(scenario)):
        return day
    if scenario in _registered.get(suite, {}):
        return _registered[suite][scenario][0]
    if suite in imported_names() and label in (days := load_import(suite)):
        return days[label]
    if scenario in suite_names():
        raise InputError(f"'{scenario}' is a suite. One of its scenarios is '{next(iter(splits_of(suite)))}'.")
    is_known_suite = suite in (*suite_names(), "paper")
    raise unknown_name_error("scenario", scenario, splits_of(suite) if is_known_suite else _all_scenario_names())


def load_suite(
    suite: str, split: str = "all", *, shedding: str | None = None, system: SystemLike | None = None
) -> list[Scenario]:
    """A suite's days, as a list of `Scenario`.

    Args:
        suite: Its name, such as `la-palma`.
        split: `train`, `validation`, `test` or `all`.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the days on: a `System`, its name or its file.
    """
    return load_days(scenario_names(suite, split), shedding, system)


def _all_scenario_names() -> Iterable[str]:
    """Yield the name of every scenario, but for those of imports that cannot be read."""
    for suite in suite_names():
        try:
            yield from splits_of(suite)
        except InputError:
            continue


def _split_by_week(suite: str, labels: Sequence[str], days_per_scenario: int = 1) -> dict[str, str]:
    """Return each scenario's split, by name: one week in thirteen is for testing, and one for validation.

    Weeks are the calendar's where the labels are dates. A suite that is too short for all three splits is all test.
    """
    try:
        # Day 1 of the calendar is a Monday.
        weeks = [(datetime.date.fromisoformat(label).toordinal() - 1) // 7 for label in labels]
    except ValueError:
        weeks = [k * days_per_scenario // 7 for k in range(len(labels))]
    first_week = min(weeks)
    splits = [_HELD_OUT_WEEKS.get((week - first_week) % _WEEKS_PER_SEASON, "train") for week in weeks]
    if set(splits) != set(SPLITS):
        splits = ["test"] * len(labels)
    return {f"{suite}/{label}": split for label, split in zip(labels, splits, strict=True)}
