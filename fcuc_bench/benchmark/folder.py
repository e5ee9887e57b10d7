"""A run's rows of results, and the folder that keeps them.

A row is what one method returned on one day with one seed, and its score. The folder has `run.json`, which lists the
run's rows and says whether it has finished, and a file for each row, schedule and scenario. Each is written atomically,
and an earlier row stays until its replacement is ready, so a killed run loses only the work in hand.
"""

import contextlib
import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import (
    check_unlocked,
    locked_folder,
    read_document,
    remove_file,
    write_atomically,
    write_document,
)
from fcuc_bench._util.progress import Progress, ignore_progress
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
# The version of the scoring rules. It goes up whenever the same schedule or plan can get another score.
# In version 1, two-stage plans had no recourse. In version 2, wind and sun could pass their plants' capacity.
RULES_VERSION = 3
# The value of each column that a row may lack, as those of earlier releases do.
COLUMN_DEFAULTS: Row = {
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
# What stands between the `name=value` pairs of the column `settings`.
SETTINGS_SEPARATOR = ", "

_FORMAT_VERSION = 1
_TABLE_FILES = "results.csv", "leaderboard.csv", "leaderboard.md", "leaderboard.tex", "sweep.png", "sweep.pdf"
_FAILURE_STATUSES = "error", "timeout"
# Ends the name of a failure that is stored beside an earlier row.
_FAILED_SUFFIX = "-failed"
_RESCORE_TOLERANCE = 0.01
# A row with no count of blackouts got these from a simulator with no protection, in which frequency could run away.
_COLUMNS_BEFORE_PROTECTION = "relay_shed_mw", "lowest_frequency_hz", "highest_frequency_hz"


def score_fields(real: Scenario, schedule_mw: Floats | None, dynamics_error: float, seed: int) -> Row:
    """Return the fields of a row that the scorer gives.

    A day with no schedule is scored with every unit off, and each of its hours counts as a violation.
    """
    all_off_mw = np.zeros((real.hours, len(real.system.units)))
    result = score(real, all_off_mw if schedule_mw is None else schedule_mw, dynamics_error=dynamics_error, seed=seed)
    fields = result.to_dict() | {"violations": len(result.violations)}
    del fields["levels_mwh"], fields["next_state"]
    if schedule_mw is None:
        # Where wind covers demand, having every unit off is valid and free. A failure must not gain by that.
        valid_hours = real.hours - len({violation.hour for violation in result.violations})
        extra_penalty_eur = valid_hours * float(pack(real.system).grid["fixed_penalty_eur"][0])
        fields["violations"] += valid_hours
        fields["penalty_eur"] += extra_penalty_eur
        fields["total_cost_eur"] += extra_penalty_eur
        fields |= {"lowest_frequency_hz": None, "highest_frequency_hz": None, "hours_without_inertia": 0, "hint": ""}
    return fields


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


def as_frame(rows: list[Row]) -> pd.DataFrame:
    """Return the rows as a table with every column. A figure that is missing is NaN."""
    frame = pd.DataFrame([COLUMN_DEFAULTS | row for row in rows], columns=list(COLUMNS))
    float_suffixes = "_eur", "_mw", "_hz", "_s", "_sigmas", "_starts"
    return frame.astype({column: float for column in COLUMNS if column.endswith(float_suffixes)})


@dataclass(frozen=True)
class RunFolder:
    """Reads and writes a run's folder. A row is stored under its key, which is a hash of all its inputs."""

    path: Path
    _days: dict[tuple[str, str], Scenario] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def has_run(self) -> bool:
        return (self.path / "run.json").exists()

    @contextlib.contextmanager
    def as_sole_writer(self) -> Iterator[None]:
        """Be the folder's only writer within the block. A folder with tables that are not from a run is refused."""
        for name in _TABLE_FILES:
            if (self.path / name).exists() and not self.has_run:
                raise InputError(f"{self.path}: holds a {name} that is not from a run. Choose another folder.")
        with locked_folder(self.path):
            yield

    def begin(
        self, description: dict[str, Any], keys: list[str], reused_keys: Collection[str], scenarios: list[Scenario]
    ) -> int:
        """Make the rows with these keys the folder's run: remove outdated tables, and store the scenarios.

        Return how many rows of the last run are no part of this one. They stay in their own files.
        """
        earlier_names = self.manifest()["rows"] if self.has_run else None
        # A table that is open in another program stops the run before anything has changed.
        for name in _TABLE_FILES:
            check_unlocked(self.path / name)
        for name in _TABLE_FILES:
            remove_file(self.path / name)
        if earlier_names is not None and (earlier_names != keys or len(reused_keys) < len(keys)):
            self.remove_report()
        for scenario in dict.fromkeys(scenarios):
            body: dict[str, Any] = scenario.arrays()
            body |= {"curtailment": scenario.curtailment, "origin": scenario.origin}
            body |= {"system": dataclasses.asdict(scenario.system)}
            write_document(self._scenario_path(scenario.content_hash), "fcuc-scenario", _FORMAT_VERSION, body)
        self._write_manifest(description | {"rows": keys, "finished": False})
        for key in reused_keys:
            remove_file(self._row_path(key + _FAILED_SUFFIX))
        return len({name.removesuffix(_FAILED_SUFFIX) for name in earlier_names or ()} - set(keys))

    def finish(self, rows: dict[str, Row]) -> None:
        """Note that the run has finished with these rows, by key, and write `results.csv`."""
        names = [self._name_for(key, row) for key, row in rows.items()]
        self._write_manifest(self.manifest() | {"rows": names, "finished": True})
        # The version keeps the place that it has in stored files, with the later columns after it.
        header = list(COLUMNS)
        header.insert(header.index("schedule_file") + 1, "format_version")
        versioned_rows = (row | {"format_version": _FORMAT_VERSION} for row in rows.values())
        cells = ([row.get(column) for column in header] for row in versioned_rows)
        write_atomically(self.path / "results.csv", csv_text(header, cells))

    def manifest(self) -> dict[str, Any]:
        """Return the content of `run.json`."""
        if not (self.path / "run.json").is_file():
            raise InputError(f"{self.path}: this is not a run's folder. Make one with: fcuc bench --out DIR")
        return read_document(self.path / "run.json", "fcuc-run", _FORMAT_VERSION)

    def remove_report(self) -> None:
        """Delete the report's page and its figures, if there are any."""
        remove_file(self.path / "report.html")
        for kind in ("summary", "day"):
            for path in list(self.path.glob(f"figures/{kind}_*.p[nd][gf]")):
                remove_file(path)

    def save_row(self, key: str, row: Row, scenario: Scenario, schedule_mw: Floats | None) -> Row:
        """Store a row with its schedule in the place of any earlier one, and return it with its `schedule_file`."""
        usual_file = f"schedules/{key}.csv"
        spare_file = f"schedules/{key}-new.csv"
        if schedule_mw is None:
            row = row | {"schedule_file": None}
            self.update_row(key, row)
        else:
            # A kill between two writes must not leave the earlier row with the new schedule.
            earlier_row = self._read_row(key)
            is_in_use = earlier_row is not None and earlier_row["schedule_file"] == usual_file
            for file in [spare_file, usual_file] if is_in_use else [usual_file]:
                write_schedule(self.path / file, scenario.system, schedule_mw)
                row = row | {"schedule_file": file}
                self.update_row(key, row)
        if row["status"] not in _FAILURE_STATUSES:
            remove_file(self._row_path(key + _FAILED_SUFFIX))
            for file in {usual_file, spare_file} - {row["schedule_file"]}:
                remove_file(self.path / file)
        return row

    def update_row(self, key: str, row: Row) -> None:
        """Store a row, and leave its schedule as it is."""
        write_document(self._row_path(self._name_for(key, row)), "fcuc-row", _FORMAT_VERSION, row)

    def successful_row(self, key: str) -> Row | None:
        """Return the stored row, if it is whole and did not end in an error or a timeout."""
        row = self._read_row(key)
        return row if row and row["status"] not in _FAILURE_STATUSES else None

    def has_later_failure(self, key: str) -> bool:
        """True if an attempt to replace this row ended in an error or a timeout."""
        return self._row_path(key + _FAILED_SUFFIX).exists()

    def rows(self) -> list[Row]:
        """Return the rows of the folder's run. One that was stopped is refused, as it may mix old and new rows."""
        manifest = self.manifest()
        names = manifest["rows"]
        if not manifest.get("finished", True):
            raise InputError(f"{self.path}: the run has not ended. Run the same fcuc bench command again to finish it.")
        rows = [row for row in map(self._read_row, names) if row]
        if len(rows) < len(names):
            raise InputError(
                f"{self.path}: only {len(rows)} of the run's {len(names)} rows are whole. "
                "Run the same fcuc bench command again to finish it."
            )
        return rows

    def real_day(self, row: Row) -> Scenario:
        """Return the day that a row was scored against, from this folder alone."""
        key = row["scenario"], row["scenario_hash"]
        if key not in self._days:
            self._days[key] = self._read_day(*key)
        if track_of(row["track"]).forecast_error:
            return self._days[key].realise(row["seed"], row.get("trips", False))
        return self._days[key]

    def day_and_schedule(self, row: Row) -> tuple[Scenario, Floats | None]:
        """Return the day that a row was scored against, and the row's schedule if it has one."""
        day = self.real_day(row)
        file = row["schedule_file"]
        return day, None if file is None else read_schedule(self.path / file, day.system, day.hours)

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        write_document(self.path / "run.json", "fcuc-run", _FORMAT_VERSION, manifest)

    def _name_for(self, key: str, row: Row) -> str:
        """Return the name of a row's file. A failure is stored beside a successful row, and never over it."""
        return key + _FAILED_SUFFIX if row["status"] in _FAILURE_STATUSES and self.successful_row(key) else key

    def _read_row(self, name: str) -> Row | None:
        """Return the stored row, or None if it or its schedule is missing or damaged."""
        with contextlib.suppress(InputError, KeyError):
            row = read_document(self._row_path(name), "fcuc-row", _FORMAT_VERSION)
            if row["schedule_file"] is None or (self.path / row["schedule_file"]).is_file():
                return row
        return None

    def _read_day(self, name: str, content_hash: str) -> Scenario:
        """Read a stored scenario, and check it against its hash."""
        path = self._scenario_path(content_hash)
        body = read_document(path, "fcuc-scenario", _FORMAT_VERSION)
        document = body.pop("system")
        system = build_system(document, str(path), as_stored=True)
        # The hash is of the series as they are in the file, which the system's plants may cap.
        without_plants = build_system(document | {"plants": []}, str(path), as_stored=True)
        uncapped = Scenario(name, without_plants, **body)
        # A row may be from a release that did not cap a converter's inertia, and counted every store as synchronous.
        hashes = hash_on_system(uncapped, system), hash_on_system(uncapped, _with_synchronous_stores(system))
        if content_hash not in hashes:
            raise InputError(f"{path}: the scenario no longer matches its hash; the file was edited.")
        return Scenario(name, system, **body)

    def _row_path(self, name: str) -> Path:
        return self.path / "rows" / f"{name}.json"

    def _scenario_path(self, content_hash: str) -> Path:
        return self.path / "scenarios" / f"{content_hash}.json"


def _with_synchronous_stores(system: System) -> System:
    """Return the system with every store marked as a rotating machine, so that none has its inertia capped."""
    if not system.capped_stores:
        return system
    document = dataclasses.asdict(system)
    for store in document["stores"]:
        store["synchronous"] = True
    return build_system(document, system.name, as_stored=True)


class Difference(NamedTuple):
    """A stored figure that comes out differently. `is_correction` is True if the stored one is known to be wrong."""

    text: str
    is_correction: bool


def rescore(path: Path, progress: Progress = ignore_progress) -> tuple[int, list[Difference]]:
    """Score a run again from its folder, and change nothing. Return its number of rows, and the figures that differ."""
    folder = RunFolder(path)
    rows = folder.rows()
    differences = []
    for done, row in enumerate(rows, 1):
        day, schedule_mw = folder.day_and_schedule(row)
        fields = score_fields(day, schedule_mw, row.get("dynamics_error", 0.0), row["seed"])
        for column in (*SCORE_COLUMNS, "highest_frequency_hz", "blackouts"):
            if column in row and not math.isclose(fields[column] or 0, row[column] or 0, abs_tol=_RESCORE_TOLERANCE):
                differences.append(_describe_difference(COLUMN_DEFAULTS | row, column, fields[column]))
        progress("Scoring", done, len(rows))
    return len(rows), differences


def _describe_difference(row: Row, column: str, new_value: float | None) -> Difference:
    """Say which figure of which row differs, and why if that is known."""
    text = f"{row['method']} on {row['scenario']}, seed {row['seed']}"
    if row["price_factor"] != 1:
        text += f", {row['price_factor']}x"
    if row["sweep"]:
        text += f", {row['sweep']} = {row['value']}"
    text += f": {column} was {row[column]}, and is now {new_value}"
    is_correction = column in _COLUMNS_BEFORE_PROTECTION and "blackouts" not in row
    if is_correction:
        text += " (corrected by the generators' protection; no part of the score)"
    elif row["rules_version"] < RULES_VERSION:
        text += f" (the row is from version {row['rules_version']} of the rules, and this is version {RULES_VERSION})"
    return Difference(text, is_correction)
