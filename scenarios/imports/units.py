"""Decide the unit of a series' column, from its title, the remarks in its file and the user's flags.

A misread unit would be wrong by a large factor. So a unit that is not understood whole, such as `x1000 kW`, `kVA` or
`%`, is refused until the user says what a reading of 1 stands for.
"""

import re
from typing import Literal, NamedTuple

from fcuc_bench.errors import InputError
from fcuc_bench.io.tables import Table
from fcuc_bench.scenarios.imports.columns import normalise_title, split_unit
from fcuc_bench.scenarios.imports.options import UNIT_PATTERN, UNITS, ImportLog, ImportOptions

# Anything that looks like a unit of power or energy, including those that are not read, such as kVA.
LIKE_A_UNIT = re.compile(r"(?<![a-z])([kmgt](w|va)(h|p|r|el?|ac|dc|th)?|wh?)(?![a-z])", re.IGNORECASE)
_FACTOR = re.compile(
    r"""((?<![a-z])x|[\u00d7*/÷]) [ ]? (10+|1[,. ]000|1e\d|0[.,]0*1) (?![\d/])      # x1000, /10
    | 10\^                                                                          # 10^3
    | (?<![\w,.:]) 000s? \b                                                         # '000
    | (?<!\d) 1[,. ]?000 [ _]? [kmg]?w                                              # 1,000 kW
    | thousand | million
    | [十百千万萬亿億] [ ]? [kmg]?w                                                 # 万kW
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NUMBER_BEFORE_UNIT = re.compile(rf"[\d.,]+ ?{UNIT_PATTERN}", re.IGNORECASE)  # 100 kW
_UNIT_ALONE = re.compile(rf"{UNIT_PATTERN}(?![\w/]| ?per\b)", re.IGNORECASE)  # kW, but not W/m2 or kW per unit
_SHARE = re.compile(r"%|(?<![a-z])(p\.?u|pct|per ?cent|per[ _]unit)(?![a-z])", re.IGNORECASE)  # %, p.u.
# What may stand beside a unit and leave its size unchanged, as in `net MW`, `MWe` or `MW AC`.
_QUALIFIER = re.compile(
    r"\b(in|en|em|avg|average|mean|net|gross|total|actual|forecast|power|energy|hourly)\b\.?|(?<=w)[ _]?(el?|ac|dc)\b"
)
_TEXT_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")

UnitSource = Literal["title", "--per-file", "publisher", "--unit", "note", "default"]
_EXPLANATIONS = {"default": " (assumed; see --unit)", "note": ", as a note says", "publisher": ", as published"}


class ColumnUnit(NamedTuple):
    """A column's unit, such as `kW` or `10 MWh`; where that came from; and the column's title."""

    name: str
    source: UnitSource
    title: str

    def __str__(self) -> str:
        return self.name + _EXPLANATIONS.get(self.source, "")

    def contradicts(self, unit: str) -> bool:
        """True if the title or the publisher gives a unit of another size than this one. kW and kWh count as equal."""
        return self.source in ("title", "publisher") and self.name.rstrip("h") != unit.rstrip("h")


def find_unit(table: Table, column: int, options: ImportOptions, log: ImportLog) -> ColumnUnit:
    """Return a column's unit from the first source that gives one. Warn if `--unit` overrides a remark in the file."""
    title = table.title(column)
    remarked_unit = _unit_in_remarks(table, title)
    name_by_source: dict[UnitSource, str | None] = {
        "title": _unit_in_title(title),
        "--per-file": options.file_unit,
        "publisher": options.published_unit,
        "--unit": options.unit,
        "note": remarked_unit,
        "default": "MW",
    }
    unit = next(ColumnUnit(name, source, title) for source, name in name_by_source.items() if name)
    if unit.source in ("title", "note") and unit.name not in UNITS.values():
        if options.file_unit:
            return ColumnUnit(options.file_unit, "--per-file", title)
        raise InputError(
            f"{table.origin}, column '{title[:60]}': the unit in the {unit.source} {unit.name[:60]!r} is not "
            f"understood. Say what a reading of 1 stands for, as in {options.per_file_flag('unit=MW')} or "
            f"{options.per_file_flag('unit=10MW')}."
        )
    if unit.source == "--unit" and remarked_unit not in (None, unit.name):
        flag = options.per_file_flag(f"unit={remarked_unit if remarked_unit in UNITS.values() else 'UNIT'}")
        log.warnings.append(
            f"{table.origin}: a note gives '{title}' in {remarked_unit}, but it was read in {unit.name}, by --unit. "
            f"If the note is right, pass {flag}."
        )
    return unit


def _unit_in_title(title: str) -> str | None:
    """Return the unit that a title states, None if it states none, or the title itself if that is not understood."""
    plain = normalise_title(title).lower()
    if LIKE_A_UNIT.search(plain) and _FACTOR.search(plain):
        return title
    _, unit = split_unit(title)
    for phrase in re.split(r"[,;] ", ", ".join(_TEXT_IN_BRACKETS.findall(plain))):
        # A lone W beside other words is more often a name, as in `Farm (W coast)`.
        if any(match[0] != "w" or unit == "W" for match in LIKE_A_UNIT.finditer(phrase)):
            bare_unit = _QUALIFIER.sub("", phrase).replace("wh/h", "w").strip()
            if bare_unit not in UNITS:
                return title
            unit = unit or UNITS[bare_unit]
    if unit is None and (_SHARE.search(plain) or _FACTOR.search(plain)):
        return title
    return unit


def _unit_in_remarks(table: Table, title: str) -> str | None:
    """Return the unit that the file's remarks give for a column, or None. If it has a factor, return those words."""
    title_pattern = rf"(?<!\w){re.escape(title)}"
    words_before_unit = (
        rf"{title_pattern} (?:is )?in ",  # electricity in kW
        rf"{title_pattern}: [^()\[\n]*[(\[]",  # P: PV system power (W)
        r"\b(?:units?|values|figures)\W+(?:are )?(?:in )?",  # All values are in kW
    )
    for before in words_before_unit:
        for match in re.finditer(before + r"(?=(?P<after>[^;\n]{1,25}))", "\n".join(table.remarks), re.IGNORECASE):
            words, _, _ = match["after"].partition(", ")
            if LIKE_A_UNIT.search(words) and (_FACTOR.search(words) or _NUMBER_BEFORE_UNIT.match(words)):
                return words
            if unit := _UNIT_ALONE.match(words):
                return UNITS[unit["unit"].lower()]
    return None
