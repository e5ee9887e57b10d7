"""A run's folder. Each row is its own file, written atomically, so a killed run loses only work in hand."""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import check_unlocked, read_document, remove, sole_writer, write_atomically, write_document
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.benchmark.options import track_of
from fcuc_bench.errors import InputError
from fcuc_bench.io.schedules import read_schedule, write_schedule
from fcuc_bench.io.writing import csv_text
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import hash_on_system
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.system_files import build_system
from fcuc_bench.scoring.score import score

Row = dict[str, Any]

SCORE_COLUMNS = (
    "operation_cost_eur",
    "ufls_cost_eur",
    "penalty_eur",
    "total_cost_eur",
    "simulated_ufls_mw",
    "unavoidable_ufls_mw",
    "relay_shed_mw",
    "lowest_frequency_hz",
    "violations",
)
SOLVE_COLUMNS = ("status", "objective_eur", "bound_eur", "estimated_ufls_mw", "solve_time_s", "message")
COLUMNS = (
    "scenario",
    "method",
    "seed",
    "track",
    "system",
    "chooses",
    *SCORE_COLUMNS,
    *SOLVE_COLUMNS,
    "oracle_status",
    "oracle_eur",
    "oracle_bound_eur",
    "scenario_hash",
    "schedule_file",
    "highest_frequency_hz",
    "ufls_eur_per_mw",
    "price_factor",
    "oracle_refuted",
    "trips",
    "peak_demand_mw",
    "blackouts",
    "shedding",
    "hours_without_inertia",
    "margin_sigmas",
    "unplanned_starts",
    "dynamics_error",
    "sweep",
    "value",
    "training_seed",
    "system_hash",
    "rules_version",
    "settings",
    "hours",
)
# It goes up whenever the same schedule or plan can get another score. In version 1, two-stage plans had no recourse.
# In version 2, wind and sun could pass their plants' capacity.
RULES_VERSION = 3
# What a row means if it lacks a column, as those of earlier releases do.
UNSTATED: Row = {
    "price_factor": 1,
    "oracle_refuted": False,
    "trips": False,
    "shedding": "optimal",
    "message": "",
    "dynamics_error": 0.0,
    "sweep": "",
    "value": "",
    "training_seed": 0,
    "system_hash": "",
    "scenario_hash": "",
    "rules_version": 1,
    "settings": "",
}


def score_fields(real: Scenario, schedule_mw: Floats | None, dynamics_error: float, seed: int) -> Row:
    """A day with no schedule is scored with every unit off, and each of its hours counts as a violation."""
    off_mw = np.zeros((real.hours, len(real.system.units)))
    result = score(real, off_mw if schedule_mw is None else schedule_mw, dynamics_error=dynamics_error, seed=seed)
    fields = result.to_dict() | {"violations": len(result.violations)}
    del fields["levels_mwh"], fields["next_state"]
    if schedule_mw is None:
        # Where wind covers demand, all off is clean and free; a failure must not gain by that.
        spared_h = real.hours - len({violation.hour for violation in result.violations})
        extra_eur = spared_h * float(pack(real.system).grid["fixed_penalty_eur"][0])
        fields["violations"] += spared_h
        fields["penalty_eur"] += extra_eur
        fields["total_cost_eur"] += extra_eur
        fields |= {"lowest_frequency_hz": None, "highest_frequency_hz": None, "hours_without_inertia": 0, "hint": ""}
    return fields


SETTINGS_SEPARATOR = ", "


def settings_text(settings: Mapping[str, object]) -> str:
    """Write settings in the order of their names, as in `drop_hz=1.2, time_limit=10.0`."""
    return SETTINGS_SEPARATOR.join(f"{name}={settings[name]}" for name in sorted(settings))


def merge_settings(texts: Iterable[str]) -> str:
    """Join the settings of several rows. One that differs among them lists its values: `margin_sigmas=0.5/2.0`."""
    values = defaultdict(list)
    for text in filter(None, texts):
        for pair in text.split(SETTINGS_SEPARATOR):
            name, _, value = pair.partition("=")
            values[name].append(value)
    return settings_text({name: "/".join(dict.fromkeys(values[name])) for name in values})


# A run's folder. Each row is its own file, written atomically, so a killed run loses only work in hand. An earlier row
# stays until its replacement is ready, and `run.json` says whether the run has finished.

VERSION = 1
_TABLES = "results.csv", "leaderboard.csv", "leaderboard.md", "leaderboard.tex", "sweep.png", "sweep.pdf"
_FAILURES = "error", "timeout"
# Ends the name of a failure that is stored beside an earlier row.
_FAILED = "-failed"


@dataclass(frozen=True)
class RunFolder:
    path: Path
    _days: dict[tuple[str, str], Scenario] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def has_run(self) -> bool:
        return (self.path / "run.json").exists()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """As the folder's one writer."""
        if not self.has_run:
            for name in (name for name in _TABLES if (self.path / name).exists()):
                raise InputError(f"{self.path}: holds a {name} that is not from a run. Choose another folder.")
        with sole_writer(self.path):
            yield

    def begin(self, about: dict[str, Any], keys: list[str], kept: Collection[str], scenarios: list[Scenario]) -> int:
        """Make this the folder's run, in which the rows `kept` are reused and the others are still to come.

        Returns how many rows of the last run are no part of it. They stay in their own files.
        """
        earlier = self.manifest()["rows"] if self.has_run else None
        # One that is open in another program stops the run before anything has changed.
        for name in _TABLES:
            check_unlocked(self.path / name)
        for name in _TABLES:
            remove(self.path / name)
        if earlier is not None and (earlier != keys or len(kept) < len(keys)):
            self.remove_report()
        for scenario in dict.fromkeys(scenarios):
            body: dict[str, Any] = scenario.arrays()
            body |= {"curtailment": scenario.curtailment, "origin": scenario.origin}
            body |= {"system": dataclasses.asdict(scenario.system)}
            write_document(self._scenario_path(scenario.content_hash), "fcuc-scenario", VERSION, body)
        self._write_manifest(about | {"rows": keys, "finished": False})
        for key in kept:
            remove(self._row_path(key + _FAILED))
        return len({name.removesuffix(_FAILED) for name in earlier or ()} - set(keys))

    def finish(self, rows: dict[str, Row]) -> None:
        """Note that the run is whole, with these rows by key, and write its results."""
        names = [self._name_for(key, row) for key, row in rows.items()]
        self._write_manifest(self.manifest() | {"rows": names, "finished": True})
        self._write_results(list(rows.values()))

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        write_document(self.path / "run.json", "fcuc-run", VERSION, manifest)

    def manifest(self) -> dict[str, Any]:
        if not (self.path / "run.json").is_file():
            raise InputError(f"{self.path}: this is not a run's folder. Make one with: fcuc bench --out DIR")
        return read_document(self.path / "run.json", "fcuc-run", VERSION)

    def remove_report(self) -> None:
        drawn = (path for kind in ("summary", "day") for path in self.path.glob(f"figures/{kind}_*.p[nd][gf]"))
        for path in (self.path / "report.html", *drawn):
            remove(path)

    def save_row(self, key: str, row: Row, scenario: Scenario, schedule_mw: Floats | None) -> Row:
        """Store a row with its schedule in the place of any earlier one, and return it with its `schedule_file`."""
        usual_file = f"schedules/{key}.csv"
        spare_file = f"schedules/{key}-new.csv"
        if schedule_mw is None:
            row = row | {"schedule_file": None}
            self.update_row(key, row)
        else:
            # A kill between two writes must not leave the earlier row with the new schedule.
            earlier = self._read_row(key)
            in_use = earlier is not None and earlier["schedule_file"] == usual_file
            for file in [spare_file, usual_file] if in_use else [usual_file]:
                write_schedule(self.path / file, scenario.system, schedule_mw)
                row = row | {"schedule_file": file}
                self.update_row(key, row)
        if row["status"] not in _FAILURES:
            remove(self._row_path(key + _FAILED))
            for file in {usual_file, spare_file} - {row["schedule_file"]}:
                remove(self.path / file)
        return row

    def update_row(self, key: str, row: Row) -> None:
        write_document(self._row_path(self._name_for(key, row)), "fcuc-row", VERSION, row)

    def successful_row(self, key: str) -> Row | None:
        """The stored row, if it is whole and did not end in an error or a timeout."""
        row = self._read_row(key)
        return row if row and row["status"] not in _FAILURES else None

    def has_later_failure(self, key: str) -> bool:
        """True if an attempt to replace this row ended in an error or a timeout."""
        return self._row_path(key + _FAILED).exists()

    def _name_for(self, key: str, row: Row) -> str:
        """A failure is stored beside a successful row, and never over it."""
        return key + _FAILED if row["status"] in _FAILURES and self.successful_row(key) else key

    def _read_row(self, name: str) -> Row | None:
        """The stored row, unless it or its schedule is missing or damaged."""
        with contextlib.suppress(InputError, KeyError):
            row = read_document(self._row_path(name), "fcuc-row", VERSION)
            if row["schedule_file"] is None or (self.path / row["schedule_file"]).is_file():
                return row
        return None

    def rows(self) -> list[Row]:
        """The rows of the folder's run. One that was stopped is refused, as it may mix earlier rows with new ones."""
        manifest = self.manifest()
        names = manifest["rows"]
        if not manifest.get("finished", True):
            raise InputError(f"{self.path}: the run has not ended. Run the same fcuc bench command again to finish it.")
        rows = [row for name in names if (row := self._read_row(name))]
        if len(rows) < len(names):
            raise InputError(
                f"{self.path}: only {len(rows)} of the run's {len(names)} rows are whole. "
                "Run the same fcuc bench command again to finish it."
            )
        return rows

    def real_day(self, row: Row) -> Scenario:
        """The day that a row was scored against, from this folder alone."""
        if (key := (row["scenario"], row["scenario_hash"])) not in self._days:
            self._days[key] = self._read_day(*key)
        scenario = self._days[key]
        return (
            scenario.realise(row["seed"], row.get("trips", False))
            if track_of(row["track"]).forecast_error
            else scenario
        )

    def _read_day(self, name: str, content_hash: str) -> Scenario:
        path = self._scenario_path(content_hash)
        body = read_document(path, "fcuc-scenario", VERSION)
        document = body.pop("system")
        system = build_system(document, str(path), as_stored=True)
        # The hash is of the series as they are in the file, which the system's plants may cap.
        without_plants = build_system(document | {"plants": []}, str(path), as_stored=True)
        uncapped = Scenario(name, without_plants, **body)
        # A row may be from before a converter's inertia was capped, when every store counted as a rotor.
        if content_hash not in (hash_on_system(uncapped, system), hash_on_system(uncapped, _with_rotors(system))):
            raise InputError(f"{path}: the scenario no longer matches its hash; the file was edited.")
        return Scenario(name, system, **body)

    def day_of(self, row: Row) -> tuple[Scenario, Floats | None]:
        """That day, and the row's schedule."""
        day, file = self.real_day(row), row["schedule_file"]
        return day, None if file is None else read_schedule(self.path / file, day.system, day.hours)

    def _write_results(self, rows: list[Row]) -> None:
        # Columns that came later follow the version, so that the first ones keep their places.
        header = list(COLUMNS)
        header.insert(header.index("schedule_file") + 1, "format_version")
        cells = ([VERSION if column == "format_version" else row.get(column) for column in header] for row in rows)
        write_atomically(self.path / "results.csv", csv_text(header, cells))

    def _row_path(self, name: str) -> Path:
        return self.path / "rows" / f"{name}.json"

    def _scenario_path(self, content_hash: str) -> Path:
        return self.path / "scenarios" / f"{content_hash}.json"


def _with_rotors(system: System) -> System:
    if not system.capped_stores:
        return system
    document = dataclasses.asdict(system)
    for store in document["stores"]:
        store["synchronous"] = True
    return build_system(document, system.name, as_stored=True)


def as_frame(rows: list[Row]) -> pd.DataFrame:
    frame = pd.DataFrame([UNSTATED | row for row in rows], columns=list(COLUMNS))
    numbers = ("_eur", "_mw", "_hz", "_s", "_sigmas", "_starts")
    return frame.astype({column: float for column in COLUMNS if column.endswith(numbers)})


# Score a finished run again from the schedules and scenarios that it kept.

_TOLERANCE = 0.01
# A row with no count of blackouts got these from a simulator with no protection, in which frequency could run away.
_UNPROTECTED = "relay_shed_mw", "lowest_frequency_hz", "highest_frequency_hz"
CORRECTED = " (corrected by the generators' protection; no part of the score)"


def rescore(path: Path, progress: Progress = silent) -> tuple[int, list[str]]:
    """The number of rows, and a line for each figure that now comes out differently. Changes nothing."""
    folder, differences = RunFolder(path), []
    rows = folder.rows()
    for done, row in enumerate(rows, 1):
        again = score_fields(*folder.day_of(row), row.get("dynamics_error", 0.0), row["seed"])
        for column in (column for column in (*SCORE_COLUMNS, "highest_frequency_hz", "blackouts") if column in row):
            if not math.isclose(again[column] or 0, row[column] or 0, abs_tol=_TOLERANCE):
                place = f"{row['method']} on {row['scenario']}, seed {row['seed']}"
                place += f", {row['price_factor']}x" if row.get("price_factor", 1) != 1 else ""
                place += f", {row['sweep']} = {row['value']}" if row.get("sweep") else ""
                why = CORRECTED * (column in _UNPROTECTED and "blackouts" not in row)
                if not why and (version := row.get("rules_version", 1)) < RULES_VERSION:
                    why = f" (the row is from version {version} of the rules, and this is version {RULES_VERSION})"
                differences.append(f"{place}: {column} was {row[column]}, and is now {again[column]}{why}")
        progress("Scoring", done, len(rows))
    return len(rows), differences
