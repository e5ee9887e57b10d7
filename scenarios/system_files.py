"""Read and write a system's TOML file, and the table of units that it may name.

A file's keys are the fields of `System`. It may also extend a built-in system (`extends`), set keys on all its units at
once (`every_unit`), and give `units` as the path of a table with a row for each unit.
"""

import dataclasses
import re
import tomllib
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
from pydantic import TypeAdapter, ValidationError

from fcuc_bench._util.files import check_version, describe_syntax_error, write_atomically
from fcuc_bench._util.hashing import non_default_fields
from fcuc_bench._util.validation import describe_validation_error
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.io.numbers import find_decimal_mark, read_number
from fcuc_bench.io.tables import REMARK_TITLES, Table, cell_text, name_key, read_table
from fcuc_bench.io.text import read_text
from fcuc_bench.io.writing import unescape_formula
from fcuc_bench.model import System, Unit
from fcuc_bench.model.system import AS_STORED

FORMAT_VERSION = 1
DATA_FOLDER = Path(__file__).parent / "data"
MAX_BYTES = 1_000_000
MAX_UNIT_TABLE_BYTES = 5_000_000
MAX_ROWS = 10_000
# A field of `Unit` that holds a list takes one numbered column for each item. These are their titles.
LIST_COLUMN_TITLES = {
    "block_eur_per_mwh": "block{}_eur_per_mwh",
    "start_eur": "start_after_{}h_eur",
    "break_mw": "break{}_mw",
    "start_after_h": "start{}_after_h",
}
_BOOLEAN_WORDS = dict.fromkeys(("1", "true", "yes"), True) | dict.fromkeys(("0", "false", "no"), False)
_TEXT_FIELDS = ("name", "source", "assumed", "must_run")
# By `name_key`, which drops a title's case, spaces and punctuation.
_FIELDS_BY_KEY = {name_key(field.name): field.name for field in dataclasses.fields(Unit)}
_REQUIRED_FIELDS = [field.name for field in dataclasses.fields(Unit) if field.default is dataclasses.MISSING]

# For each field, the index of its column by item number.
_Layout = dict[str, dict[int, int]]


class _ColumnRole(NamedTuple):
    """What a column of a unit table holds: a field of `Unit`, and which item of it. A single value is item 1."""

    field: str
    item: int = 1

    @property
    def title(self) -> str:
        return LIST_COLUMN_TITLES.get(self.field, self.field).format(self.item)


def read_system(path: Path) -> System:
    """Read a system file. Errors name the file, the unit and the field."""
    document = _read_toml(path)
    check_version(path, document.pop("format_version", None), FORMAT_VERSION)
    document.setdefault("name", path.stem)
    # Only a built-in system has days of its own, but a copy of its file must read too.
    document.pop("suite", None)
    origin = str(path)
    if "extends" in document:
        document = _inherited_keys(document.pop("extends"), path) | document
    if table_path := _unit_table_path(path, document):
        document["units"] = read_unit_table(table_path)
        origin = f"{path} (units from {table_path})"
    if "every_unit" in document:
        document["units"] = _set_on_every_unit(document.get("units"), document.pop("every_unit"), path)
    return build_system(document, origin)


def build_system(document: Mapping[str, Any], origin: str, *, as_stored: bool = False) -> System:
    """Validate the keys and values of a system file, and return the system. `origin` names it in errors.

    `as_stored` is for a system that was saved with a benchmark's results or with imported days, which must open as it
    was. Relay blocks whose names differ only in case then stay apart, and relays need not fit the nominal frequency.
    """
    try:
        return TypeAdapter(System).validate_python(document, context=AS_STORED if as_stored else None)
    except ValidationError as error:
        raise InputError(describe_validation_error(error, System, document, origin)) from None


def write_system(path: Path, system: System) -> None:
    """Write a system as one TOML file that needs no other."""
    document = {"format_version": FORMAT_VERSION, **_as_toml(system)}
    write_atomically(path, tomli_w.dumps(document, multiline_strings=True))


def _as_toml(value: Any) -> Any:
    """Return a value as tables and lists, without the keys of a record that are at their defaults."""
    if dataclasses.is_dataclass(value):
        return {key: _as_toml(part) for key, part in non_default_fields(value, ()).items()}
    if isinstance(value, tuple):
        return [_as_toml(part) for part in value]
    return value


def files_of_system(path: Path) -> list[Path]:
    """Return the path of a system file, and that of its table of units if it has one."""
    table_path = _unit_table_path(path, _read_toml(path))
    return [path, table_path] if table_path else [path]


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {describe_syntax_error(error)}.") from None


def _unit_table_path(path: Path, document: Mapping[str, Any]) -> Path | None:
    """Return the table that a system file names under `units`, or None if it lists its units itself."""
    table = document.get("units")
    return path.parent / table.replace("\\", "/") if isinstance(table, str) else None


def _set_on_every_unit(units: Any, keys: Any, path: Path) -> Any:
    """Return the units with `keys` set on each. What is not a list of tables is left for `System` to refuse."""
    if not isinstance(keys, dict):
        raise InputError(f"{path}: every_unit is a table of a unit's keys, such as {{ repair_h = 50 }}.")
    if not isinstance(units, list | tuple):
        return units
    return [unit | keys if isinstance(unit, dict) else unit for unit in units]


def _inherited_keys(built_in_name: Any, path: Path) -> dict[str, Any]:
    """Return the keys of the built-in system that the file at `path` extends, but for its description."""
    names = sorted(file.stem for file in DATA_FOLDER.glob("*.toml"))
    if built_in_name not in names:
        raise InputError(f"{path}: extends: {unknown_name_error('built-in system', built_in_name, names)}")
    return dataclasses.asdict(read_system(DATA_FOLDER / f"{built_in_name}.toml")) | {"description": ""}


def read_unit_table(path: Path, required: Sequence[str] = _REQUIRED_FIELDS) -> list[dict[str, Any]]:
    """Return the keys and values of each unit in a table, for `Unit` to check. Empty optional cells are left out."""
    table = read_table(path, lambda title: bool(_parse_title(title)), max_bytes=MAX_UNIT_TABLE_BYTES, max_rows=MAX_ROWS)
    layout = _find_layout(table, required)
    if all(_is_measurement_unit(table.header[column], text) for column, text in table.first_row_texts().items()):
        table = table.without_units_row()
    numeric = [column for field, items in layout.items() if field not in _TEXT_FIELDS for column in items.values()]
    decimal_mark = find_decimal_mark(table, numeric, "Write it with two or four decimals, or with no separator.")
    return [_read_unit(table, row, layout, decimal_mark, required) for row in range(len(table.lines))]


def _parse_title(title: str) -> _ColumnRole | None:
    """Return what a column of this title holds, or None if it is no field of a unit."""
    key = name_key(title)
    # Where `start_after_h` gives the hours, the costs are numbered by step: start1_eur, start2_eur and so on.
    if match := re.fullmatch(r"start([1-9]\d?)eur", key):
        return _ColumnRole("start_eur", int(match[1]))
    for field, pattern in LIST_COLUMN_TITLES.items():
        if match := re.fullmatch(pattern.replace("_", "").format(r"([1-9]\d{0,2})"), key):
            return _ColumnRole(field, int(match[1]))
    return _ColumnRole(_FIELDS_BY_KEY[key]) if key in _FIELDS_BY_KEY else None


def _is_measurement_unit(title: str, text: str) -> bool:
    """Return True if `text`, such as EUR/MWh, is the unit of measurement in the name of this column's field."""
    words = re.findall(r"[a-z0-9]+", text.lower().replace("/", " per ").replace("€", "eur"))
    role = _parse_title(title)
    return role is not None and f"_{'_'.join(words)}_" in f"{role.field}_"


def _find_layout(table: Table, required: Sequence[str]) -> _Layout:
    """Return the columns of each field. Columns that are unknown, repeated or missing are refused."""
    layout: _Layout = {}
    for column, title in enumerate(table.header):
        if role := _parse_title(title):
            items = layout.setdefault(role.field, {})
            if role.item in items:
                raise InputError(f"{table.origin}: two columns give {role.title}.")
            items[role.item] = column
        elif title and name_key(title) not in REMARK_TITLES:
            raise InputError(f"{table.origin}: unknown column {title[:60]!r}. {_advice_on(title, required)}")
    start_titles = [name_key(table.header[column]) for column in layout.get("start_eur", {}).values()]
    if "start_after_h" in layout and any("after" in title for title in start_titles):
        raise InputError(f"{table.origin}: beside start1_after_h, title the costs start1_eur, start2_eur and so on.")
    for field in (*required, *layout):
        items = layout.get(field, {})
        for item in range(1, max(items, default=1) + 1):
            if item not in items:
                missing = _ColumnRole(field, item).title
                raise InputError(f"{table.origin}: the column '{missing}' is missing. {_list_required(required)}")
    return layout


def _advice_on(unknown_title: str, required: Sequence[str]) -> str:
    """Return a sentence that suggests a very near title, or else lists the required ones."""
    digits = re.search(r"\d{1,3}", unknown_title)
    item = int(digits[0]) if digits else 1
    known_titles = [_ColumnRole(field, item).title for field in _FIELDS_BY_KEY.values()]
    # A table in another tool's words needs the whole list, and a title that is only fairly near would mislead.
    nearest = get_close_matches(unknown_title.lower(), known_titles, n=1, cutoff=0.75)
    return f"Did you mean '{nearest[0]}'?" if nearest else _list_required(required)


def _list_required(required: Sequence[str]) -> str:
    return f"The required columns are {', '.join(_ColumnRole(field).title for field in required)}."


def _read_unit(table: Table, row: int, layout: _Layout, decimal_mark: str, required: Sequence[str]) -> dict[str, Any]:
    """Return the keys and values of the unit in one row."""
    name = unescape_formula(cell_text(table.columns[layout["name"][1]][row]))
    if name:
        table = dataclasses.replace(table, origin=f"{table.origin}, unit '{name}'")
    unit: dict[str, Any] = {}
    for field, items in layout.items():
        columns = [items[item] for item in sorted(items)]
        # A list may be shorter for this unit than for others.
        while columns and table.columns[columns[-1]][row] == "":
            columns.pop()
        if not columns:
            if field in required:
                raise table.error(row, items[1], "the cell is empty.")
        elif field == "must_run":
            word = cell_text(table.columns[columns[0]][row]).lower()
            if word not in _BOOLEAN_WORDS:
                raise table.error(row, columns[0], f"{word[:40]!r} is not yes or no.")
            unit[field] = _BOOLEAN_WORDS[word]
        elif field in _TEXT_FIELDS:
            text = unescape_formula(cell_text(table.columns[columns[0]][row]))
            unit[field] = re.findall(r"\w+", text) if field == "assumed" else text
        else:
            numbers = [read_number(table, row, column, decimal_mark) for column in columns]
            unit[field] = numbers if field in LIST_COLUMN_TITLES else numbers[0]
    return unit
