"""Write an export's folder."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from fcuc_bench.baselines.milp.open_model import named_model
from fcuc_bench.baselines.rule.method import RuleMethod
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.exports.mps import mps_lines
from fcuc_bench.exports.notes import LEFT_OUT, file_stem, note
from fcuc_bench.exports.pglib_json import losses, pglib_document
from fcuc_bench.exports.tables import csv_files
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.files import remove, sole_writer, write_atomically
from fcuc_bench.support.progress import Progress
from fcuc_bench.tables.table import some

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
