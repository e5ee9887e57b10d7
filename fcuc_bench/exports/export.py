"""Write an export's folder, with a note on what its files hold and how a result is scored."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from fcuc_bench._util.files import remove, sole_writer, write_atomically
from fcuc_bench._util.progress import Progress
from fcuc_bench.baselines.open_model import named_model
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.exports.formats import csv_files, losses, mps_lines, pglib_document
from fcuc_bench.io.tables import some
from fcuc_bench.model import Scenario

# The note that goes with an export: what the files hold, what they cannot, and how a result is scored.

LEFT_OUT = {
    "csv": "The tables cannot hold the simulator, so they give no UFLS. They leave out relays and forecast error.",
    "pglib": "pglib cannot hold the RoCoF cap, the dynamics or the cost of UFLS. Its reserve series is 0. So an "
    "optimum found from these files may break the cap, which the scorer counts as a violation.",
    "mps": "MPS cannot hold the simulator. The objective is the method's own, and the score may differ from it.",
}
_FILES = {
    "csv": """\
- `units.csv`: a row for each unit. Fuel is priced in blocks from 0 MW, which change at `break1_mw` and so on. A start
  after `start2_after_h` hours off or more costs `start2_eur`. `start_ramp_mw` and `stop_ramp_mw` cap the first and last
  hour of a run; where empty, the running ramps do. An empty running ramp is no limit.
- `series.csv`: MW by scenario and hour. The units generate from demand less wind and solar, up to demand less
  `must_take_mw`.
- `initial.csv`: the hours for which each unit has been on (positive) or off (negative), and its last output.
- `unavailable.csv`: the hours in which a unit is out of service. A stop that this forces breaks no rule.
- `system.csv`: the limits on frequency, and the price of UFLS. The RoCoF cap: a unit's output is at most
  `rocof_hz_per_s` times the sum of 2 `inertia_s` `rating_mva` / `nominal_hz` over the other units online.""",
    "pglib": "Each scenario is one JSON file in the format of pglib-uc. Costs are in EUR.",
    "mps": """\
Each scenario is one free-format MPS file, which minimises EUR. `on_12_3`, `output_12_3` and `ufls_12_3` are for
hour 12 and unit 3, both counted from 1. The units, in order: {units}. The variable `island_...` is fixed at 1, and
carries any constant cost.

A solver's solution file can stand for a schedule. Name it as the model, but with `.sol`.""",
}
_STORES = {
    "csv": """
- `stores.csv`: a row for each store. Its `inertia_mw_s_per_hz` adds to that sum. One that `shifts_energy` gives up to
  `power_mw` and takes up to `charge_mw`. Each hour, its level gains `efficiency` times what it takes, loses what it
  gives, and must stay from 0 to `energy_mwh`.
- `levels.csv`: its level as the day begins, and that due at the end. What is short of that is bought back at the
  highest block price over `efficiency`.""",
    "pglib": "",
    "mps": """

If the method moves batteries, `charge_12_1` and `discharge_12_1` are for hour 12 and battery 1. The batteries,
in order: {batteries}.""",
}
_PLANTS = """
- `plants.csv`: a row for each kind of wind farm or solar park. A source's plants share its series by their capacities,
  and all are curtailed by the same share. They have no column in a schedule."""
_BY_RELAYS = " It is what the relays cut off, blackouts included, and an hour with no inertia online is a violation."
_STORE_COLUMNS = " Each battery may have a column too, negative while it charges."
_NOTE = """# {title}

Data: {origins} series, for the system `{system}`.

{files}

{left_out}

## The score

It is operation cost (no-load, fuel and starts), plus the expected cost of load shedding (UFLS), plus a penalty for
violations. UFLS is simulated for every event in every hour. Short reserve is no violation.{rule}

## Handing schedules back

For each scenario, write a table such as `{stem}.csv`. It has the column `hour`, from 1, and a column of MW for each
unit, under its name, with 0 for off. Keep three decimals or more.{columns} With these in the folder `mine`:

    fcuc score {name} mine/{stem}.csv
    fcuc bench {days} --methods ./mine,standard,tobit
"""


def file_stem(scenario: Scenario) -> str:
    """One of the names under which `fcuc bench` looks for a day in a folder."""
    return scenario.name.replace("/", "_")


def note(scenarios: Sequence[Scenario], kind: str, title: str, days: str) -> str:
    """`days` is the flags that pick these scenarios."""
    first = scenarios[0]
    units = ", ".join(f"{k} `{name}`" for k, name in enumerate(first.system.unit_names, 1))
    batteries = ", ".join(f"{k} `{store.name}`" for k, store in enumerate(first.system.batteries, 1))
    stores = first.system.stores if kind == "csv" else batteries
    return _NOTE.format(
        title=title,
        origins=" and ".join(sorted({day.origin for day in scenarios})),
        system=first.system.name,
        files=(_FILES[kind] + _STORES[kind] * bool(stores)).format(units=units, batteries=batteries)
        + _PLANTS * (kind == "csv" and bool(first.system.plants)),
        rule=_BY_RELAYS * (first.system.shedding == "relays"),
        columns=_STORE_COLUMNS * bool(batteries),
        left_out=LEFT_OUT[kind],
        stem=file_stem(first),
        name=first.name,
        days=days,
    )


# Write an export's folder.

_MARK = "<!-- fcuc export, format 1 -->\n"


def export(
    scenarios: Sequence[Scenario],
    kind: str,
    out: Path,
    days: str,
    method: str | RuleMethod | None,
    settings: Settings,
    progress: Progress,
) -> list[str]:
    """Returns what the user should know of the files. `days` is the flags that pick these scenarios."""
    if kind not in LEFT_OUT:
        raise unknown_name("format", kind, LEFT_OUT)
    if kind != "mps" and (method or settings != Settings()):
        raise InputError(f"The format {kind} holds data, and no method or its options. Those need --format mps.")
    if any(day.system != scenarios[0].system for day in scenarios):
        raise InputError("These scenarios are of several systems. Export those of one system at a time.")
    tables, method, remarks = csv_files(scenarios) if kind == "csv" else {}, method or "tobit", set()
    suffix = {"pglib": "json", "mps": "mps"}.get(kind)
    names = list(tables) or [f"{file_stem(day)}.{suffix}" for day in scenarios]
    _spare_other_files(out, readme := f"README-{kind}.md", names)
    title = f"{method} as MPS" if kind == "mps" else f"Scenarios as {kind}"
    if settings.ufls_cost is not None:
        title += f", planning with {settings.ufls_cost:,.0f} EUR/MW"
    if kind == "pglib":
        remarks |= {loss for day in scenarios for loss in losses(day)}
    if kind == "mps":
        # A refusal must come before the first file.
        remarks.add(named_model(max(scenarios, key=lambda day: day.hours), method, settings).note)
    with sole_writer(out):
        others = _clear_earlier_export(out, readme, names, f"*.{suffix}" if suffix else "")
        remarks.add(f"This note does not describe {some(others)}, which the folder held before." if others else "")
        write_atomically(out / readme, _MARK + "\n".join([note(scenarios, kind, title, days), *sorted(remarks)]))
        for name, text in tables.items():
            write_atomically(out / name, text)
        for done, (day, name) in enumerate(() if tables else zip(scenarios, names, strict=True), 1):
            if kind == "mps":
                write_atomically(
                    out / name,
                    mps_lines(named_model(day, method, settings).model, re.sub(r"\s", "_", str(method)), day.system),
                )
            else:
                write_atomically(out / name, json.dumps(pglib_document(day), indent=1, allow_nan=False))
            progress("Exporting", done, len(names))
    return [f"Wrote {some(names)}, and {readme}, in {out}.", LEFT_OUT[kind], *filter(None, sorted(remarks))]


def _earlier_note(path: Path) -> str:
    text = path.read_bytes().decode(errors="replace") if path.is_file() else ""
    return text if text.startswith(_MARK.strip()) else ""


def _earlier_tables(note: str) -> list[str]:
    return re.findall(r"^- `(\w+\.csv)`", note, re.MULTILINE)


def _spare_other_files(out: Path, readme: str, names: list[str]) -> None:
    """Only an earlier export may be written over."""
    note = _earlier_note(out / readme)
    ours = [readme, *(_earlier_tables(note) or names)] if note else []
    if taken := [name for name in (readme, *names) if name not in ours and (out / name).exists()]:
        raise InputError(f"{out}: holds {some(taken)}, not from an export. Choose another folder.")


def _clear_earlier_export(out: Path, readme: str, names: list[str], pattern: str) -> list[str]:
    """Tables hold only together, so all go. Other days' files stand on their own; they stay, and are returned."""
    for name in (*_earlier_tables(_earlier_note(out / readme)), *names):
        remove(out / name)
    return sorted(path.name for path in out.glob(pattern)) if pattern else []
