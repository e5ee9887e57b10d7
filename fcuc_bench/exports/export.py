"""Write an export's folder, with a note on what its files hold and how a result is scored."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from fcuc_bench._util.files import locked_folder, remove_file, write_atomically
from fcuc_bench._util.progress import Progress
from fcuc_bench.baselines.open_model import model_for_export
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.exports.formats import csv_files, mps_lines, pglib_document, pglib_omissions
from fcuc_bench.io.tables import abridged_list
from fcuc_bench.model import Scenario

# The first line of a note, by which a later export knows that it may replace the files.
_MARK = "<!-- fcuc export, format 1 -->\n"
_SUFFIXES = {"pglib": "json", "mps": "mps"}
# The parts of the note, by format.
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


def export(
    scenarios: Sequence[Scenario],
    kind: str,
    out: Path,
    bench_flags: str,
    method: str | RuleMethod | None,
    settings: Settings,
    progress: Progress,
) -> list[str]:
    """Write scenarios to the folder `out` in the format `kind`, and return what the user should know of the files.

    `bench_flags` are the flags with which `fcuc bench` runs these scenarios. Only MPS takes a method and its settings.
    """
    if kind not in LEFT_OUT:
        raise unknown_name_error("format", kind, LEFT_OUT)
    if kind != "mps" and (method or settings != Settings()):
        raise InputError(f"The format {kind} holds data, and no method or its options. Those need --format mps.")
    if any(day.system != scenarios[0].system for day in scenarios):
        raise InputError("These scenarios are of several systems. Export those of one system at a time.")
    method = method or "tobit"
    # CSV has one set of tables for all the scenarios. The other formats have a file for each.
    tables = csv_files(scenarios) if kind == "csv" else {}
    file_names = list(tables) or [f"{_file_stem(day)}.{_SUFFIXES[kind]}" for day in scenarios]
    note_name = f"README-{kind}.md"
    _refuse_to_overwrite_other_files(out, note_name, file_names)
    title = f"{method} as MPS" if kind == "mps" else f"Scenarios as {kind}"
    if settings.ufls_cost is not None:
        title += f", planning with {settings.ufls_cost:,.0f} EUR/MW"
    remarks = set()
    if kind == "pglib":
        remarks = {omission for day in scenarios for omission in pglib_omissions(day)}
    if kind == "mps":
        # If the method refuses these days, that must come before the first file.
        longest_day = max(scenarios, key=lambda day: day.hours)
        remarks.add(model_for_export(longest_day, method, settings).note)
    with locked_folder(out):
        # Tables make sense only together, so all the earlier ones go. Other days' files stand alone, and stay.
        for name in (*_tables_listed_in(_earlier_note(out / note_name)), *file_names):
            remove_file(out / name)
        other_days = [] if tables else sorted(path.name for path in out.glob(f"*.{_SUFFIXES[kind]}"))
        if other_days:
            remarks.add(f"This note does not describe {abridged_list(other_days)}, which the folder held before.")
        remark_lines = sorted(remarks - {""})
        note = _note_text(scenarios, kind, title, bench_flags)
        write_atomically(out / note_name, _MARK + "\n".join([note, "", *remark_lines]))
        for done, name in enumerate(file_names):
            content = tables[name] if tables else _file_content(scenarios[done], kind, method, settings)
            write_atomically(out / name, content)
            progress("Exporting", done + 1, len(file_names))
    return [f"Wrote {abridged_list(file_names)}, and {note_name}, in {out}.", LEFT_OUT[kind], *remark_lines]


def _file_stem(scenario: Scenario) -> str:
    """Return one of the names under which `fcuc bench` looks for this day's schedule in a folder."""
    return scenario.name.replace("/", "_")


def _file_content(day: Scenario, kind: str, method: str | RuleMethod, settings: Settings) -> str | Iterator[str]:
    """Return one day as a pglib-uc instance, or the lines of the method's model of it as MPS."""
    if kind == "pglib":
        return json.dumps(pglib_document(day), indent=1, allow_nan=False)
    model_name = re.sub(r"\s", "_", str(method))
    return mps_lines(model_for_export(day, method, settings).model, model_name, day.system)


def _note_text(scenarios: Sequence[Scenario], kind: str, title: str, bench_flags: str) -> str:
    """Return the Markdown that says what the files hold, what they cannot, and how a schedule is scored."""
    first = scenarios[0]
    system = first.system
    units = ", ".join(f"{number} `{name}`" for number, name in enumerate(system.unit_names, start=1))
    batteries = ", ".join(f"{number} `{store.name}`" for number, store in enumerate(system.batteries, start=1))
    files = _FILES[kind]
    if system.batteries or (kind == "csv" and system.stores):
        files += _STORES[kind]
    if kind == "csv" and system.plants:
        files += _PLANTS
    return _NOTE.format(
        title=title,
        origins=" and ".join(sorted({day.origin for day in scenarios})),
        system=system.name,
        files=files.format(units=units, batteries=batteries),
        rule=_BY_RELAYS if system.shedding == "relays" else "",
        columns=_STORE_COLUMNS if system.batteries else "",
        left_out=LEFT_OUT[kind],
        stem=_file_stem(first),
        name=first.name,
        days=bench_flags,
    )


def _earlier_note(path: Path) -> str:
    """Return the text of the note that an earlier export left at this path, or "" if there is none."""
    text = path.read_bytes().decode(errors="replace") if path.is_file() else ""
    return text if text.startswith(_MARK.strip()) else ""


def _tables_listed_in(note: str) -> list[str]:
    return re.findall(r"^- `(\w+\.csv)`", note, re.MULTILINE)


def _refuse_to_overwrite_other_files(out: Path, note_name: str, file_names: list[str]) -> None:
    """Raise InputError if the export would replace a file that no earlier export wrote."""
    note = _earlier_note(out / note_name)
    replaceable = [note_name, *(_tables_listed_in(note) or file_names)] if note else []
    in_the_way = [name for name in (note_name, *file_names) if name not in replaceable and (out / name).exists()]
    if in_the_way:
        raise InputError(f"{out}: holds {abridged_list(in_the_way)}, not from an export. Choose another folder.")
