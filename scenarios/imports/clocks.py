"""Which clock a series file keeps: its zone, and whether it stamps the starts or the ends of its periods."""

import dataclasses
import re
from datetime import tzinfo

from fcuc_bench.scenarios.imports.columns import Roles, is_local_time, usual_role
from fcuc_bench.scenarios.imports.hints import Log, Options, per_file
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.table import Table
from fcuc_bench.tables.zones import ZONE, zone_named, zones_in

_ENDS = re.compile(r"(?<![a-z])end(s|ing)?(?![a-z])|(interval|period|hour|time)end|end(time|date)", re.IGNORECASE)
_STARTS = re.compile(r"(?<![a-z])(start|begin)|(interval|period|hour|time)(start|begin)", re.IGNORECASE)
_ENDS_IN_A_NOTE = re.compile(
    r"((interval|period|hour)[- ]ending|end of (the |each |its )?(interval|period|hour))(?!\W*\d)", re.IGNORECASE
)
# Such as "Time zone: UTC" and "All times are in CET", but not "Export time: 10:00 UTC".
_OF_ALL_TIMES = r"(?:time ?zone|\btimes|time ?stamps?|\bdates)\b[^\d.;]{0,25}?"


def with_its_clock(table: Table, roles: Roles, options: Options, log: Log) -> tuple[Roles, Options]:
    """What the file says of its times, where the user has not said it for this file."""
    zone = options.file_zone or _stated_zone(table, roles, options, log)
    if zone is None and "time" in roles.time:
        roles = _by_the_local_clock(table, roles, options, log)
    period_end = _stamps_ends(table, roles, options, log)
    return roles, dataclasses.replace(options, file_zone=zone, period_end=period_end)


def _stated_zone(table: Table, roles: Roles, options: Options, log: Log) -> tzinfo | None:
    """By the titles of its times, then by their first cells, and then by its notes."""
    titles = [table.title(column) for column in roles.time.values()]
    cells = [cell_text(table.columns[column][0]) for column in roles.time.values()]
    notes = "\n".join(table.remarks)
    names = [name for title in titles for name in zones_in(title)]
    names += [name for cell in cells if ":" in cell for name in zones_in(re.sub(r"(?<=\d)Z$", " UTC", cell))]
    for lead in (*(rf"(?<!\w){re.escape(title)}\W{{1,4}}(?:is |in ){{0,2}}" for title in titles), _OF_ALL_TIMES):
        for match in re.finditer(rf"(?i:{lead})(?={ZONE.pattern})", notes):
            names += zones_in(notes[match.end() :])[:1]
    if names and (zone := zone_named(names[0])):
        return zone
    if doubtful := names or [name for name in zones_in(notes) if zone_named(name)]:
        log.warnings.append(
            f"{table.origin}: it mentions {doubtful[0]}, but its times were read as the island's own. "
            f"If they are not, give their zone with {per_file(options, 'timezone=ZONE')}, and the island's with "
            "--timezone."
        )
    return None


def _by_the_local_clock(table: Table, roles: Roles, options: Options, log: Log) -> Roles:
    """A time that differs from a local time beside it is not the island's own."""
    chosen = roles.time["time"]
    for column in (column for column in table.columns if column != chosen and is_local_time(table.header[column])):
        if table.columns[column] == table.columns[chosen] or roles.time.keys() & {"day", "hour", "period"}:
            continue
        differs = f"'{table.title(chosen)}' differs from '{table.title(column)}'"
        if options.zone:
            log.notes.append(f"In {table.origin}, {differs}, which was taken as the time in {options.zone}.")
            return roles._replace(time=roles.time | {"time": column})
        log.warnings.append(
            f"{table.origin}: {differs}, but was read as the island's own time. Pass --timezone, or "
            f"{per_file(options, f'time={table.title(column)}')}."
        )
    return roles


def _stamps_ends(table: Table, roles: Roles, options: Options, log: Log) -> bool | None:
    titles = " ".join(table.title(column) for column in roles.time.values())
    if options.period_end and _STARTS.search(titles):
        log.warnings.append(
            f"{table.origin}: by its titles it stamps the starts of periods, but they were read as ends. "
            f"Leave out --period-end, or pass {per_file(options, 'period-end=no')}."
        )
    if options.period_end is not None:
        return options.period_end
    if _ENDS.search(titles) and not _STARTS.search(titles):
        return True
    if said := _ENDS_IN_A_NOTE.search("\n".join(table.remarks)):
        log.warnings.append(
            f"{table.origin}: a note says '{said[0]}'. If each time ends its period, pass --period-end."
        )
    elif _other_clock_starts_at_midnight(table, roles):
        return False
    return None


def _other_clock_starts_at_midnight(table: Table, roles: Roles) -> bool:
    """Return True if a column of UTC beside the local times, or the reverse, explains why they start after midnight."""
    clocks = [column for column in table.columns if usual_role(table.header[column]) == "time"]
    if not any(is_local_time(table.header[column]) for column in clocks):
        return False
    others = set(clocks) - set(roles.time.values())
    return any(re.search(r"[ T]0?0:00", cell_text(table.columns[column][0])) for column in others)
