"""Series files that are not one row for each time: those with a column for each hour, or a row for each site."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenarios.imports.columns import matches, roles_of
from fcuc_bench.scenarios.imports.hints import MAX_ROWS, SERIES, Log, Options
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.table import Table, line_list, some

MAX_SITES = 200
_HOUR_TITLE = re.compile(r"(?:h|he|hr|hour|hora|heure|p|period)?[ _]?(\d{1,3})h?|(\d\d?:\d\d)(?::00)?", re.IGNORECASE)
_LEAST_HOUR_COLUMNS = 23
_SAMPLED_TIMES = 2000
_CHANGES_A_YEAR = 2


def extra_columns(titles: Sequence[str], options: Options) -> list[int]:
    """The columns that have no role, but are needed to reshape the table."""
    picking = [i for i, title in enumerate(titles) if any(matches(name, title) for name in options.where)]
    return [*_hour_columns(titles), *picking]


def _hour_columns(titles: Sequence[str]) -> dict[int, str]:
    found = {i: match[1] or match[2] for i, title in enumerate(titles) if (match := _HOUR_TITLE.fullmatch(title))}
    return found if len(set(found.values())) >= _LEAST_HOUR_COLUMNS else {}


def as_rows(table: Table, path: Path, options: Options) -> Table:
    """Turn a column for each hour into a row for each. The series is the one that the sheet or file is named as."""
    roles = {role for title in table.header for role in roles_of(title, options)}
    if not (hours := _hour_columns(table.header)) or roles & {*SERIES, "hour", "period"}:
        return table
    cells = [(row, i) for row in range(len(table.lines)) for i in hours if table.columns[i][row] != ""]
    if not 0 < len(cells) <= MAX_ROWS:
        raise InputError(
            f"{table.origin}: the hours' columns hold {len(cells):,} readings; an import takes 1 to {MAX_ROWS:,}."
        )
    names = [
        table.grid.sheet if table.grid else "",
        path.stem,
        *(name for name in ("demand", "wind", "solar") if name in path.stem.lower()),
    ]
    title = next((name for name in names if set(roles_of(name, options)) & set(SERIES)), "demand")
    others = dataclasses.replace(table, columns={i: column for i, column in table.columns.items() if i not in hours})
    long, width = others.take([row for row, _ in cells]), len(table.header)
    added = {width: [hours[i] for _, i in cells], width + 1: [table.columns[i][row] for row, i in cells]}
    header = [*("" if i in hours else old for i, old in enumerate(table.header)), "hour", title]
    note = f"took the {len(hours)} columns from '{table.title(min(hours))}' on as the times of day of '{title}'"
    return dataclasses.replace(long, header=header, columns={**long.columns, **added}, notes=[*table.notes, note])  # type: ignore[dict-item]


def by_site(table: Table, options: Options) -> tuple[list[Table], list[int]]:
    """A table for each site that `--where` picks, and the columns that did the picking."""
    picking = {
        i: values for i in table.columns for name, values in options.where.items() if matches(name, table.title(i))
    }
    if not picking:
        return [table], []
    labels = pd.DataFrame({i: [cell_text(cell) for cell in table.columns[i]] for i in picking})
    for column, wanted in picking.items():
        present, kept = list(labels[column].unique()), set()
        for value in wanted:
            if not (found := [value] if value in present else [text for text in present if matches(value, text)]):
                raise InputError(
                    f"{table.origin}: no row has '{value}' under '{table.title(column)}'. {suggestion(value, present)}"
                )
            kept.update(found)
        labels = labels[labels[column].isin(kept)]
    if (sites := labels.groupby(list(picking), sort=False)).ngroups > MAX_SITES:
        raise InputError(
            f"{table.origin}: --where picks {sites.ngroups:,} sites to add up, and the limit is {MAX_SITES}."
        )
    names = some([" ".join(map(str, site)) for site, _ in sites])
    note = f"{'added up' if sites.ngroups > 1 else 'kept'} the rows of {names}: {len(labels):,} of {len(table.lines):,}"
    noted = dataclasses.replace(table, notes=[*table.notes, note])
    return [noted.take(rows.index.tolist()) for _, rows in sites], list(picking)


def added_up(sites: list[pd.DataFrame]) -> pd.DataFrame:
    """A time that any site lacks is missing from the sum."""
    if len(sites) == 1:
        return sites[0]
    place, roles = ["day", "elapsed_s"], [role for role in SERIES if any(role in site for site in sites)]
    own = [site.reindex(columns=[*place, *roles], fill_value=0.0).groupby(place, sort=False).mean() for site in sites]
    totals = pd.concat(own).groupby(place, sort=False).sum(min_count=len(sites))
    firsts = pd.concat(sites).groupby(place, sort=False).agg({"day_hours": "max", "line": "min"})
    return firsts.join(totals).reset_index()


def check_repeats(table: Table, rows: pd.DataFrame, used: Collection[int], log: Log) -> None:
    """Rows that share a time are averaged later. That is wrong if some other column tells them apart."""
    repeated = rows[rows.duplicated(["day", "elapsed_s"], keep=False)]
    if repeated.empty:
        return
    time = repeated.groupby(["day", "elapsed_s"], sort=False).ngroup()
    sample = repeated[time < _SAMPLED_TIMES]
    cells, often = table.rows_at(set(sample["line"])), len(repeated) > len(rows) / 10
    for column in (i for i, title in enumerate(table.header) if title and i not in used):
        labels = pd.Series([cell_text([*cells[line], *[""] * column][column]) for line in sample["line"]], sample.index)
        # A site has a name, or a whole number in many rows; a measurement or a row's number is neither.
        named = labels.str.contains(r"[^\W\d]").any()
        numbered = often and labels.str.fullmatch(r"\d+").all() and labels.nunique() <= min(len(labels) / 2, MAX_SITES)
        if not (named or numbered) or (labels.groupby(time).nunique() > 1).mean() < 0.9:
            continue
        title, hours = (
            table.title(column),
            len(repeated.assign(hour=repeated["elapsed_s"] // 3600).groupby(["day", "hour"])),
        )
        place = (
            f"{table.origin}: the column '{title}' ({some(list(labels.unique()))}) tells apart rows that share a time"
        )
        if hours > _CHANGES_A_YEAR * (1 + rows["day"].nunique() // 366):
            lines = line_list(sample["line"][time == 0].tolist())
            raise InputError(
                f"{place}, as on {lines}. Pick one with --where '{title}={labels.iloc[0]}', or add all up with "
                f"--where '{title}=*'. If it is a part of the time, name its role with --column."
            )
        log.warnings.append(f"{place}, in {hours} h. They were averaged; if the clocks changed then, pass --timezone.")
        return
