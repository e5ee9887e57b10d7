"""Read and write a system's TOML file, and the table of units that it may name."""

import dataclasses
import re
import tomllib
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import TypeAdapter, ValidationError

from fcuc_bench._util.files import check_version, syntax_error, write_atomically
from fcuc_bench._util.hashing import later_keys
from fcuc_bench._util.validation import describe
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.io.numbers import find_decimal_mark, read_number
from fcuc_bench.io.tables import REMARKS, Table, cell_text, name_key, read_table
from fcuc_bench.io.text import read_text
from fcuc_bench.io.writing import plain_text
from fcuc_bench.model import System, Unit
from fcuc_bench.model.system import AS_STORED

# Read a system's units from a table with one row a unit.

MAX_UNIT_TABLE_BYTES = 5_000_000
MAX_ROWS = 10_000
# Fields that hold a list take one numbered column for each item.
LISTS = {
    "block_eur_per_mwh": "block{}_eur_per_mwh",
    "start_eur": "start_after_{}h_eur",
    "break_mw": "break{}_mw",
    "start_after_h": "start{}_after_h",
}
_FLAGS = dict.fromkeys(("1", "true", "yes"), True) | dict.fromkeys(("0", "false", "no"), False)
_TEXT = ("name", "source", "assumed", "must_run")
_FIELDS = {name_key(field.name): field.name for field in dataclasses.fields(Unit)}
_REQUIRED = [field.name for field in dataclasses.fields(Unit) if field.default is dataclasses.MISSING]

# For each field, its columns by item number. A field that is no list has only item 1.
_Layout = dict[str, dict[int, int]]


def read_unit_table(path: Path, required: Sequence[str] = _REQUIRED) -> list[dict[str, Any]]:
    """The keys and values of each unit, for `Unit` to check. Empty optional cells are left out."""
    table = read_table(path, lambda title: bool(_field(title)), max_bytes=MAX_UNIT_TABLE_BYTES, max_rows=MAX_ROWS)
    layout = _layout(table, required)
    if all(_is_unit_of(table.header[column], text) for column, text in table.first_row().items()):
        table = table.without_units_row()
    numeric = [column for field, items in layout.items() if field not in _TEXT for column in items.values()]
    mark = find_decimal_mark(table, numeric, "Write it with two or four decimals, or with no separator.")
    return [_unit(table, row, layout, mark, required) for row in range(len(table.lines))]


def _field(title: str) -> tuple[str, int] | None:
    key = name_key(title)
    # Where `start_after_h` gives the hours, the costs are numbered by step.
    if match := re.fullmatch(r"start([1-9]\d?)eur", key):
        return "start_eur", int(match[1])
    for field, pattern in LISTS.items():
        if match := re.fullmatch(pattern.replace("_", "").format(r"([1-9]\d{0,2})"), key):
            return field, int(match[1])
    return (_FIELDS[key], 1) if key in _FIELDS else None


def _title(field: str, item: int) -> str:
    return LISTS.get(field, field).format(item)


def _is_unit_of(title: str, text: str) -> bool:
    """Whether `text`, such as EUR/MWh, is the unit in the title's field name."""
    words = "_".join(re.findall(r"[a-z0-9]+", text.lower().replace("/", " per ").replace("€", "eur")))
    field = _field(title)
    return field is not None and f"_{words}_" in f"{field[0]}_"


def _layout(table: Table, required: Sequence[str]) -> _Layout:
    layout: _Layout = {}
    for column, title in enumerate(table.header):
        if found := _field(title):
            if layout.setdefault(found[0], {}).setdefault(found[1], column) != column:
                raise InputError(f"{table.origin}: two columns give {_title(*found)}.")
        elif title and name_key(title) not in REMARKS:
            item = int(digits[0]) if (digits := re.search(r"\d{1,3}", title)) else 1
            known = [_title(field, item) for field in _FIELDS.values()]
            # A table in another tool's words needs the whole list, and a near name would be a false lead.
            slip = get_close_matches(title.lower(), known, n=1, cutoff=0.75)
            advice = f"Did you mean '{slip[0]}'?" if slip else _columns_needed(required)
            raise InputError(f"{table.origin}: unknown column {title[:60]!r}. {advice}")
    if "start_after_h" in layout and any(
        "after" in name_key(table.header[c]) for c in layout.get("start_eur", {}).values()
    ):
        raise InputError(f"{table.origin}: beside start1_after_h, title the costs start1_eur, start2_eur and so on.")
    for field in (*required, *layout):
        items = layout.get(field, {})
        for item in range(1, max(items, default=1) + 1):
            if item not in items:
                raise InputError(
                    f"{table.origin}: the column '{_title(field, item)}' is missing. {_columns_needed(required)}"
                )
    return layout


def _columns_needed(required: Sequence[str]) -> str:
    return f"The required columns are {', '.join(_title(field, 1) for field in required)}."


def _unit(table: Table, row: int, layout: _Layout, mark: str, required: Sequence[str]) -> dict[str, Any]:
    name = plain_text(cell_text(table.columns[layout["name"][1]][row]))
    if name:
        table = dataclasses.replace(table, origin=f"{table.origin}, unit '{name}'")
    unit: dict[str, Any] = {}
    for field, items in layout.items():
        columns = [items[item] for item in sorted(items)]
        while columns and table.columns[columns[-1]][row] == "":
            columns.pop()
        if not columns:
            if field in required:
                raise table.error(row, items[1], "the cell is empty.")
        elif field == "must_run":
            if (flag := cell_text(table.columns[columns[0]][row]).lower()) not in _FLAGS:
                raise table.error(row, columns[0], f"{flag[:40]!r} is not yes or no.")
            unit[field] = _FLAGS[flag]
        elif field in _TEXT:
            text = plain_text(cell_text(table.columns[columns[0]][row]))
            unit[field] = re.findall(r"\w+", text) if field == "assumed" else text
        else:
            numbers = [read_number(table, row, column, mark) for column in columns]
            unit[field] = numbers if field in LISTS else numbers[0]
    return unit


# A system's TOML file. Errors in reading it name the unit and the field.

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
DATA = Path(__file__).parent / "data"


def read_system(path: Path) -> System:
    document = _document(path)
    check_version(path, document.pop("format_version", None), FORMAT_VERSION)
    document.setdefault("name", path.stem)
    # Only a built-in system has days of its own, but a copy of its file must read too.
    document.pop("suite", None)
    origin = str(path)
    if "extends" in document:
        document = _keys_of(document.pop("extends"), path) | document
    if table_path := _unit_table(path, document):
        document["units"] = read_unit_table(table_path)
        origin = f"{path} (units from {table_path})"
    if "every_unit" in document:
        document["units"] = _overridden(document.get("units"), document.pop("every_unit"), path)
    return build_system(document, origin)


def files_of_system(path: Path) -> list[Path]:
    """A system file, and its table of units if it has one."""
    return [path, *filter(None, [_unit_table(path, _document(path))])]


def _document(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {syntax_error(error)}.") from None


def _unit_table(path: Path, document: Mapping[str, Any]) -> Path | None:
    table = document.get("units")
    return path.parent / table.replace("\\", "/") if isinstance(table, str) else None


def _overridden(units: Any, keys: Any, path: Path) -> Any:
    """Units that are not yet a list of tables are left for `System` to refuse."""
    if not isinstance(keys, dict):
        raise InputError(f"{path}: every_unit is a table of a unit's keys, such as {{ repair_h = 50 }}.")
    return (
        [unit | keys if isinstance(unit, dict) else unit for unit in units]
        if isinstance(units, list | tuple)
        else units
    )


def _keys_of(name: Any, path: Path) -> dict[str, Any]:
    """The built-in system that a file extends."""
    if name not in (names := sorted(file.stem for file in DATA.glob("*.toml"))):
        raise InputError(f"{path}: extends: {unknown_name('built-in system', name, names)}")
    return dataclasses.asdict(read_system(DATA / f"{name}.toml")) | {"description": ""}


def build_system(document: Mapping[str, Any], origin: str, *, as_stored: bool = False) -> System:
    """Validate the keys and values of a system file; `origin` names it in errors.

    With `as_stored`, blocks keep their spellings and settings need not fit the nominal frequency, so that a run or an
    import that holds such a system can be opened.
    """
    try:
        return TypeAdapter(System).validate_python(document, context=AS_STORED if as_stored else None)
    except ValidationError as error:
        raise InputError(describe(error, System, document, origin)) from None


def write_system(path: Path, system: System) -> None:
    """The whole of it, so that the file needs no other."""
    write_atomically(path, tomli_w.dumps({"format_version": FORMAT_VERSION, **_keys(system)}, multiline_strings=True))


def _keys(value: Any) -> Any:
    """A record with no key that is at its default."""
    if dataclasses.is_dataclass(value):
        return {key: _keys(own) for key, own in later_keys(value, ()).items()}
    return [_keys(own) for own in value] if isinstance(value, tuple) else value
