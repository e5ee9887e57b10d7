"""Scenarios and suites by name: built in, imported, or registered from Python."""

import datetime
from collections.abc import Iterable, Sequence

from fcuc_bench._util.processes import call_in_children
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import varied
from fcuc_bench.scenarios.days import built_in_day, days_an_episode, further_weeks, labels_of
from fcuc_bench.scenarios.generator import SUITE, generated_day, generated_splits
from fcuc_bench.scenarios.imports.archive import imported_names, load_import
from fcuc_bench.scenarios.systems import BUILT_IN, ISLANDS, SystemLike, load_system

SPLITS = ("train", "validation", "test")
_RESERVED = ("quick", *ISLANDS, "islands")
# A user's own suite of one of these names is found first.
_LATER = (*(name for name in BUILT_IN if name not in ISLANDS), SUITE)

_QUICK = tuple(f"{name}/day-{day:03d}" for name, suite in BUILT_IN.items() for day in suite.quick_days)
_WEEKS_A_SEASON = 13
_HELD_OUT_WEEKS = {2: "test", 6: "validation"}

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
        raise unknown_name("split", split, SPLITS)
    _registered.setdefault(suite, {})[scenario.name] = scenario, split
    call_in_children(_inherit, _registered)


def _inherit(registered: dict[str, dict[str, tuple[Scenario, str]]]) -> None:
    _registered.update(registered)


def suite_names() -> list[str]:
    """The names of all suites: built in, imported and registered."""
    return list(dict.fromkeys([*_RESERVED, *_LATER, *imported_names(), *_registered]))


def is_built_in(suite: str) -> bool:
    return suite in _RESERVED or (suite in _LATER and suite not in (*imported_names(), *_registered))


def splits_of(suite: str) -> dict[str, str]:
    """Each scenario of a suite, by name, with its split."""
    if suite == "quick":
        return dict.fromkeys(_QUICK, "test")
    if suite == "islands":
        return {name: split for island in ISLANDS for name, split in splits_of(island).items()}
    if is_built_in(suite) and suite in BUILT_IN and BUILT_IN[suite].weeks:
        return {f"{suite}/{label}": split for label, (split, _) in further_weeks(suite).items()}
    if is_built_in(suite):
        return generated_splits() if suite == SUITE else _split_by_week(suite, labels_of(suite), days_an_episode(suite))
    if suite in _registered:
        return {name: split for name, (_, split) in _registered[suite].items()}
    if suite in imported_names():
        return _split_by_week(suite, list(load_import(suite)))
    if suite == "paper":
        raise InputError("The paper's days are not imported yet. Run: fcuc import paper")
    raise unknown_name("suite", suite, suite_names())


def own_seeds(days: Iterable[Scenario]) -> Sequence[int]:
    """The seeds that the suites of all these days ask for, if they do."""
    suites = {day.name.partition("/")[0] for day in days}
    asked = {tuple(BUILT_IN[suite].seeds) if suite in BUILT_IN and is_built_in(suite) else () for suite in suites}
    return asked.pop() if len(asked) == 1 else ()


def learning_split(suite: str) -> str:
    """The days to learn from, unless others are asked for."""
    return "train" if "train" in splits_of(suite).values() else "all"


def scenario_names(suite: str, split: str = "all") -> list[str]:
    """The names of a suite's days.

    Args:
        suite: Its name.
        split: `train`, `validation`, `test` or `all`.
    """
    if split not in (*SPLITS, "all"):
        raise unknown_name("split", split, (*SPLITS, "all"))
    splits = splits_of(suite)
    if not (names := [name for name, own in splits.items() if split in (own, "all")]):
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
    variant = None if system is None else load_system(system)
    return [varied(_named(scenario), variant, shedding) for scenario in scenarios]


def _named(scenario: str | Scenario) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str):
        raise InputError(f"One scenario or its name is needed, not {scenario!r:.60}.")
    suite, _, label = scenario.partition("/")
    if suite in BUILT_IN and label in labels_of(suite) and is_built_in(suite):
        return built_in_day(suite, label)
    if suite == SUITE and is_built_in(suite) and (day := generated_day(scenario)):
        return day
    if scenario in _registered.get(suite, {}):
        return _registered[suite][scenario][0]
    if suite in imported_names() and label in (days := load_import(suite)):
        return days[label]
    if scenario in suite_names():
        raise InputError(f"'{scenario}' is a suite. One of its scenarios is '{next(iter(splits_of(suite)))}'.")
    known = suite in (*suite_names(), "paper")
    raise unknown_name("scenario", scenario, splits_of(suite) if known else _readable_names())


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


def _readable_names() -> Iterable[str]:
    for suite in suite_names():
        try:
            yield from splits_of(suite)
        except InputError:
            continue


def _split_by_week(suite: str, labels: Sequence[str], days_each: int = 1) -> dict[str, str]:
    """One week in thirteen is for testing and one for validation. A suite too short for both is all test."""
    try:
        # Day 1 of the calendar is a Monday.
        weeks = [(datetime.date.fromisoformat(label).toordinal() - 1) // 7 for label in labels]
    except ValueError:
        weeks = [k * days_each // 7 for k in range(len(labels))]
    first = min(weeks)
    splits = [_HELD_OUT_WEEKS.get((week - first) % _WEEKS_A_SEASON, "train") for week in weeks]
    if set(splits) != set(SPLITS):
        splits = ["test"] * len(labels)
    return {f"{suite}/{label}": split for label, split in zip(labels, splits, strict=True)}
