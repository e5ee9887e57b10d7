"""`fcuc list`."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated

from typer import Argument, Option

from fcuc_bench.cli.console import say, show_table, warn
from fcuc_bench.cli.options import Split
from fcuc_bench.errors import InputError, unknown_name_error

_KINDS = "systems", "scenarios", "suites", "methods"
# The systems, suites and methods that docs/what-to-run.md names.
_RECOMMENDED = (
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
        raise unknown_name_error("list", kind, _KINDS)
    if kind == "scenarios" or (kind is None and (suite or split)):
        _show_scenarios(suite, split or "all")
        return
    for name, show in (("systems", _show_systems), ("suites", _show_suites), ("methods", _show_methods)):
        if kind in (None, name):
            show()
            say()
    say("Those above a blank line are the ones to start with; see docs/what-to-run.md.")


def _show_recommended_first(header: list[str], rows: list[list[str]], text_columns: int) -> None:
    """Print a table with the recommended rows first, in their order, and then a blank line and the others."""
    first = sorted((row for row in rows if row[0] in _RECOMMENDED), key=lambda row: _RECOMMENDED.index(row[0]))
    rest = [row for row in rows if row[0] not in _RECOMMENDED]
    show_table(header, [*first, [""] * len(header), *rest], text_columns=text_columns)


def _show_systems() -> None:
    """Print each system's size, and whether its dynamics are published or assumed."""
    from fcuc_bench.scenarios.systems import load_system, system_names

    rows = []
    for system in map(load_system, system_names()):
        dynamics = "assumed" if any(unit.assumed for unit in system.units) else "published"
        sizes = str(len(system.units)), str(len(system.stores)), f"{system.p_max_mw.sum():.1f}", f"{system.scale_mw:g}"
        rows.append([system.name, system.description, dynamics, *sizes])
    _show_recommended_first(["System", "About", "Dynamics", "Units", "Stores", "Fleet MW", "Peak MW"], rows, 3)


def _readable_suites() -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each suite's name, and the split of each of its scenarios. A damaged import gives a warning instead."""
    from fcuc_bench.scenarios.registry import splits_of, suite_names

    for suite in suite_names():
        try:
            yield suite, splits_of(suite)
        except InputError as error:
            warn(f"Warning: {error}")


def _show_suites() -> None:
    """Print where each suite's data comes from, and how many scenarios each split has."""
    from fcuc_bench.scenarios.registry import SPLITS, is_built_in, load_scenario

    rows = []
    for suite, splits in _readable_suites():
        origin = "synthetic" if is_built_in(suite) else load_scenario(next(iter(splits))).origin
        counts = Counter(splits.values())
        rows.append([suite, origin, str(len(splits)), *(str(counts[split]) for split in SPLITS)])
    _show_recommended_first(["Suite", "Data", "Scenarios", *SPLITS], rows, 2)


def _show_scenarios(suite: str | None, split: str) -> None:
    """Print the scenarios of one suite, or of all, that are in this split."""
    from fcuc_bench.scenarios.registry import SPLITS, load_scenario, splits_of

    if split not in (*SPLITS, "all"):
        raise unknown_name_error("split", split, (*SPLITS, "all"))
    if suite:
        splits = splits_of(suite)
    else:
        splits = {name: of_suite[name] for _, of_suite in _readable_suites() for name in of_suite}
    rows = []
    for name in sorted(splits):
        if split in (splits[name], "all"):
            day = load_scenario(name)
            peak_mw = day.demand_mw.max()
            rows.append([day.name, splits[name], day.origin, day.content_hash, str(day.hours), f"{peak_mw:.1f}"])
    show_table(["Scenario", "Split", "Data", "Hash", "Hours", "Peak MW"], rows, text_columns=4)


def _show_methods() -> None:
    """Print the built-in methods and the plug-ins, with the tracks and stores that each takes."""
    from fcuc_bench.baselines.catalogue import METHODS, plugin_names
    from fcuc_bench.baselines.oracles.references import ORACLES
    from fcuc_bench.benchmark.options import TRACKS

    oracle_tracks = "all but " + ", ".join(name for name, track in TRACKS.items() if track.hourly)
    rows = [
        [name, entry.chooses, oracle_tracks if name in ORACLES else "all", entry.stores, entry.summary]
        for name, entry in METHODS.items()
    ]
    rows += [[name, "", "", "", "From an installed package's entry point"] for name in plugin_names()]
    _show_recommended_first(["Method", "Chooses", "Tracks", "Stores", "About"], rows, 5)
    say("Stores that are idle, or left to Commit-v0's rule, still answer outages; see docs/model/stores.md.")
