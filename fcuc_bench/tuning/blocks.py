"""Read an island's blocks from a table, and give them first settings."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenarios.system_file import build_system
from fcuc_bench.system import Relay, System
from fcuc_bench.system.limits import MAX_RELAYS, with_one_name_per_block
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.numbers import find_decimal_mark, read_number
from fcuc_bench.tables.table import REMARKS, Table, name_key, read_table
from fcuc_bench.tables.writing import plain_text
from fcuc_bench.tuning.settings import feeder_order, frequency_range_hz

MAX_BYTES = 1_000_000
USUAL_BREAKER_S = 0.2
_FIRST_DELAY_S = 0.2
_KEYS = "block", "demand_pct", "breaker_s", "frequency_hz", "rocof_hz_per_s", "delay_s"
_REQUIRED = _KEYS[:2]
_TITLES = {name_key(key): key for key in _KEYS} | {"name": "block", "feeder": "block"}


def with_blocks(system: System, path: Path, notes: list[str]) -> tuple[System, list[str]]:
    """The system with the table's stages for those that cut customers, and the order in which its blocks go."""
    # A block that the system has already keeps its spelling, so that it is compared with its present settings.
    stages = with_one_name_per_block(system.relays + _read_stages(path, system, notes))[len(system.relays) :]
    if sum({stage.block: stage.demand_pct or 0 for stage in stages}.values()) <= 1:
        notes.append(f"The blocks of {path.name} are 1 % of demand or less in all. Write a tenth of demand as 10.")
    pumps = tuple(own for own in system.relays if own.store)
    return build_system(dataclasses.asdict(system) | {"relays": pumps + stages}, str(path)), feeder_order(stages)


def _read_stages(path: Path, system: System, notes: list[str]) -> tuple[Relay, ...]:
    """One for each row. Thresholds that are not given fall in the rows' order."""
    table = read_table(path, lambda title: name_key(title) in _TITLES, max_bytes=MAX_BYTES, max_rows=10 * MAX_RELAYS)
    columns = _columns(table)
    if len(table.lines) > MAX_RELAYS:
        raise InputError(f"{table.origin}: it has {len(table.lines)} rows, and the limit is {MAX_RELAYS}.")
    numeric = {key: column for key, column in columns.items() if key != "block"}
    mark = find_decimal_mark(table, numeric.values(), "Write it with one or two decimals.")
    lowest_hz, highest_hz = frequency_range_hz(system)
    stages = []
    guessed = 0
    for row, hz in enumerate(np.linspace(highest_hz, lowest_hz, len(table.lines) + 2)[1:-1]):
        filled = (key for key, column in numeric.items() if key in _REQUIRED or table.columns[column][row] != "")
        given: dict[str, Any] = {key: read_number(table, row, numeric[key], mark) for key in filled}
        usual = {"frequency_hz": round(hz, 2), "delay_s": _FIRST_DELAY_S, "breaker_s": USUAL_BREAKER_S}
        guessed += "breaker_s" not in given
        try:
            stages.append(Relay(block=plain_text(cell_text(table.columns[columns["block"]][row])), **usual | given))
        except InputError as error:
            raise InputError(f"{table.origin}, line {table.lines[row]}: {error}") from None
    notes += [f"{path.name}: {note}." for note in table.notes]
    notes += [f"{path.name} gives no breaker_s for {guessed} of its rows: {USUAL_BREAKER_S} s is assumed."] * bool(
        guessed
    )
    return tuple(stages)


def _columns(table: Table) -> dict[str, int]:
    columns: dict[str, int] = {}
    for column, title in enumerate(table.header):
        if key := _TITLES.get(name_key(title)):
            if columns.setdefault(key, column) != column:
                raise InputError(f"{table.origin}: two columns give {key}.")
        elif title and name_key(title) not in REMARKS:
            raise InputError(f"{table.origin}: unknown column {title[:60]!r}. {suggestion(title, _KEYS)}")
    for key in (key for key in _REQUIRED if key not in columns):
        raise InputError(f"{table.origin}: there is no column {key}. A list of blocks needs {' and '.join(_REQUIRED)}.")
    return columns
