"""Decide the unit of a series' column, from its title, the notes in its file and the user's flags."""

import re
import unicodedata
from typing import NamedTuple

from fcuc_bench.errors import InputError
from fcuc_bench.io.tables import Table
from fcuc_bench.scenarios.imports.columns import split_unit
from fcuc_bench.scenarios.imports.hints import UNITS, Log, Options, per_file

# Anything that looks like a unit of power or energy, including those that are not read, such as kVA.
UNIT_LIKE = re.compile(r"(?<![a-z])([kmgt](w|va)(h|p|r|el?|ac|dc|th)?|wh?)(?![a-z])", re.IGNORECASE)
# A factor on a unit, as in `x1000`, `/10`, `10^3`, `'000`, `thousands` or `万kW`.
_FACTOR = re.compile(
    r"((?<![a-z])x|[\u00d7*/÷]) ?(10+|1[,. ]000|1e\d|0[.,]0*1)(?![\d/])|10\^|(?<![\w,.:])000s?\b"
    r"|(?<!\d)1[,. ]?000[ _]?[kmg]?w|thousand|million|[十百千万萬亿億] ?[kmg]?w",
    re.IGNORECASE,
)
_SHARE = re.compile(r"%|(?<![a-z])(p\.?u|pct|per ?cent|per[ _]unit)(?![a-z])", re.IGNORECASE)
# What may stand beside a unit and leave its size unchanged, as in `net MW`, `MWe` or `MW AC`.
_QUALIFIER = re.compile(
    r"\b(in|en|em|avg|average|mean|net|gross|total|actual|forecast|power|energy|hourly)\b\.?|(?<=w)[ _]?(el?|ac|dc)\b"
)
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


class UnitOf(NamedTuple):
    """A column's unit, and what gave it: its `title`, its `publisher`, a `note`, a flag, or nothing."""

    name: str
    source: str
    title: str

    def __str__(self) -> str:
        why = {"": " (assumed; see --unit)", "note": ", as a note says", "publisher": ", as published"}
        return self.name + why.get(self.source, "")

    def contradicts(self, unit: str) -> bool:
        return self.source in ("title", "publisher") and self.name.rstrip("h") != unit.rstrip("h")


def unit_of(table: Table, column: int, options: Options, log: Log) -> UnitOf:
    """Return the unit from the first source that gives one. Refuse one that is not understood whole."""
    title = table.title(column)
    noted = _unit_in_notes(table, title)
    sources = {
        "title": _unit_in_title(title),
        "--per-file": options.file_unit,
        "publisher": options.published_unit,
        "--unit": options.unit,
        "note": noted,
        "": "MW",
    }
    unit = next(UnitOf(name, source, title) for source, name in sources.items() if name)
    if unit.source in ("title", "note") and unit.name not in UNITS.values():
        if options.file_unit:
            return UnitOf(options.file_unit, "--per-file", title)
        raise InputError(
            f"{table.origin}, column '{title[:60]}': the unit in the {unit.source} {unit.name[:60]!r} is not "
            f"understood. Say what a reading of 1 stands for, as in {per_file(options, 'unit=MW')} or "
            f"{per_file(options, 'unit=10MW')}."
        )
    if unit.source == "--unit" and noted not in (None, unit.name):
        flag = per_file(options, f"unit={noted if noted in UNITS.values() else 'UNIT'}")
        log.warnings.append(
            f"{table.origin}: a note gives '{title}' in {noted}, but it was read in {unit.name}, by --unit. "
            f"If the note is right, pass {flag}."
        )
    return unit


def _unit_in_title(title: str) -> str | None:
    """Return the unit that a title states, or the title itself if that unit is not understood whole."""
    plain = unicodedata.normalize("NFKC", title[:200]).lower()
    if UNIT_LIKE.search(plain) and _FACTOR.search(plain):
        return title
    unit = split_unit(title)[1]
    for part in re.split(r"[,;] ", ", ".join(_IN_BRACKETS.findall(plain))):
        # A lone W beside other words is more often a name, as in `Farm (W coast)`.
        if any(match[0] != "w" or unit == "W" for match in UNIT_LIKE.finditer(part)):
            bare = _QUALIFIER.sub("", part).replace("wh/h", "w").strip()
            if bare not in UNITS:
                return title
            unit = unit or UNITS[bare]
    if unit is None and (_SHARE.search(plain) or _FACTOR.search(plain)):
        return title
    return unit


def _unit_in_notes(table: Table, title: str) -> str | None:
    """Return the unit in a note such as `electricity in kW`, `P: PV system power (W)` or `All values in kW`.

    If the note puts a factor on the unit, return its words.
    """
    name = rf"(?<!\w){re.escape(title)}"
    leads = rf"{name} (?:is )?in ", rf"{name}: [^()\[\n]*[(\[]", r"\b(?:units?|values|figures)\W+(?:are )?(?:in )?"
    for lead in leads:
        for note in re.finditer(lead + r"(?=([^;\n]{1,25}))", "\n".join(table.remarks), re.IGNORECASE):
            words = note[1].partition(", ")[0]
            if UNIT_LIKE.search(words) and (_FACTOR.search(words) or re.match(r"[\d.,]+ ?[kmg]?w", words.lower())):
                return words
            if unit := re.match(r"([kmg]?wh?)(?![\w/]| ?per\b)", words, re.IGNORECASE):
                return UNITS[unit[1].lower()]
    return None
