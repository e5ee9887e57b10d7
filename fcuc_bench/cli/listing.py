"""`fcuc list`."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated

from typer import Argument, Option

from fcuc_bench.cli.console import say, show_table, warn
from fcuc_bench.cli.options import Split
from fcuc_bench.errors import InputError, unknown_name

_KINDS = "systems", "scenarios", "suites", "methods"
# Those that docs/what-to-run.md names.
_FIRST = (
    "quick",
    "la-palma",
    "lanzarote-fuerteventura",
    "la-palma-renewable",
    "la-palma-hard",
    "standard",
    "tobit-headroom",
    "relay-steps",
    "stochastic",
    "discounted",
    "ppo-dispatch",
    "oracle",
)


def list_command(
    kind: Annotated[str | None, Argument(metavar="[KIND]", help="systems, scenarios, suites or methods.")] = None,
    suite: Annotated[str | None, Option(help="List only this suite's scenarios.")] = None,
    split: Split = None,
) -> None:
    """Show what there is to run. With no argument: systems, suites and methods.

    Example: fcuc list scenarios --suite la-palma --split test
    """
    if kind not in (None, *_KINDS):
        raise unknown_name("list", kind, _KINDS)
    if kind == "scenarios" or (kind is None and (suite or split)):
        return _scenarios(suite, split or "all")
    for name, show in (("systems", _systems), ("suites", _suites), ("methods", _methods)):
        if kind in (None, name):
            show()
            say()
    say("Those above a blank line are the ones to start with; see docs/what-to-run.md.")
    return None


def _show_recommended_first(header: list[str], rows: list[list[str]], text_columns: int) -> None:
    first = sorted((row for row in rows if row[0] in _FIRST), key=lambda row: _FIRST.index(row[0]))
    rest = [row for row in rows if row[0] not in _FIRST]
    show_table(header, [*first, [""] * len(header), *rest], text_columns=text_columns)


def _systems() -> None:
    from fcuc_bench.scenarios.systems import load_system, system_names

    rows = []
    for system in map(load_system, system_names()):
        dynamics = "assumed" if any(unit.assumed for unit in system.units) else "published"
        sizes = str(len(system.units)), str(len(system.stores)), f"{system.p_max_mw.sum():.1f}", f"{system.scale_mw:g}"
        rows.append([system.name, system.description, dynamics, *sizes])
    _show_recommended_first(["System", "About", "Dynamics", "Units", "Stores", "Fleet MW", "Peak MW"], rows, 3)


def _readable_suites() -> Iterator[tuple[str, dict[str, str]]]:
    from fcuc_bench.scenarios.registry import splits_of, suite_names

    for suite in suite_names():
        try:
            yield suite, splits_of(suite)
        except InputError as error:
            warn(f"Warning: {error}")


def _suites() -> None:
    from fcuc_bench.scenarios.registry import SPLITS, is_built_in, load_scenario

    rows = []
    for suite, splits in _readable_suites():
        origin = "synthetic" if is_built_in(suite) else load_scenario(next(iter(splits))).origin
        counts = Counter(splits.values())
        rows.append([suite, origin, str(len(splits)), *(str(counts[split]) for split in SPLITS)])
    _show_recommended_first(["Suite", "Data", "Scenarios", *SPLITS], rows, 2)


def _scenarios(suite: str | None, split: str) -> None:
    from fcuc_bench.scenarios.registry import SPLITS, load_scenario, splits_of

    if split not in (*SPLITS, "all"):
        raise unknown_name("split", split, (*SPLITS, "all"))
    found = splits_of(suite) if suite else {name: own for _, of in _readable_suites() for name, own in of.items()}
    days = ((load_scenario(name), own) for name, own in sorted(found.items()) if split in (own, "all"))
    rows = (
        [day.name, own, day.origin, day.content_hash, str(day.hours), f"{day.demand_mw.max():.1f}"] for day, own in days
    )
    show_table(["Scenario", "Split", "Data", "Hash", "Hours", "Peak MW"], rows, text_columns=4)


def _methods() -> None:
    from fcuc_bench.baselines.catalogue import METHODS, plugin_names
    from fcuc_bench.baselines.oracles.references import ORACLES
    from fcuc_bench.benchmark.options import TRACKS

    once = "all but " + ", ".join(name for name, track in TRACKS.items() if track.hourly)
    rows = [[name, e.chooses, once if name in ORACLES else "all", e.stores, e.summary] for name, e in METHODS.items()]
    rows += [[name, "", "", "", "From an installed package's entry point"] for name in plugin_names()]
    _show_recommended_first(["Method", "Chooses", "Tracks", "Stores", "About"], rows, 5)
    say("Stores that are idle, or left to Commit-v0's rule, still answer outages; see docs/model/stores.md.")
