"""Series files with a row for each site or plant, from which `--where` picks."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenarios.imports.columns import Roles, matches
from fcuc_bench.scenarios.imports.hints import SERIES, Log, Options, split_role
from fcuc_bench.scenarios.imports.timeline import HOUR_S, hour_of, step_within_days_s
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.numbers import is_number
from fcuc_bench.tables.table import Table, line_list, some

MAX_SITES = 200
_SAMPLED_TIMES = 2000
_CHANGES_A_YEAR = 2
# More rows of zeros than this are a second series, which is refused when the hours are merged.
_MAX_PLACEHOLDER_SHARE = 0.1

# For each column that picks rows, the values to keep.
Where = Mapping[int, Sequence[str]]


def picking_columns(titles: Sequence[str], options: Options) -> list[int]:
    names = [split_role(key)[1] for key in options.where]
    return [i for i, title in enumerate(titles) if any(matches(name, title) for name in names)]


def views_of(table: Table, roles: Roles, options: Options) -> list[tuple[Roles, Where]]:
    """The series that read the same rows, and what picks those."""
    views: dict[str, tuple[Roles, Where]] = {}
    for role, columns in roles.series.items():
        # What is said for one series comes after what is said for all, and so takes its place.
        keys = sorted((key for key in options.where if split_role(key)[0] in ("", role)), key=split_role)
        where = {i: key for key in keys for i in table.columns if matches(split_role(key)[1], table.title(i))}
        if any(key in options.optional_rows and not _present(table, i, options.where[key]) for i, key in where.items()):
            continue
        values = {i: options.where[key] for i, key in where.items()}
        views.setdefault(repr(values), (roles._replace(series={}), values))[0].series[role] = columns
    if not views:
        raise InputError(f"{table.origin}: no row is of wind or solar.")
    return list(views.values())


def _present(table: Table, column: int, values: Sequence[str]) -> bool:
    return any(matches(value, cell_text(cell)) for cell in set(table.columns[column]) for value in values)


def by_site(table: Table, picking: Where, roles: Roles) -> tuple[list[Table], list[int]]:
    """A table for each site that is picked and has readings, and the columns that did the picking."""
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
    tables = [noted.take(rows.index.tolist()) for _, rows in sites]
    series = [column for own in roles.series.values() for column in own]
    read = [own for own in tables if any(is_number(cell) for column in series for cell in own.columns[column])]
    return read or tables[:1], list(picking)


def added_up(sites: list[pd.DataFrame]) -> pd.DataFrame:
    """A time that any site lacks is missing from the sum. Sites that keep different steps add up by the hour."""
    if len(sites) == 1:
        return sites[0]
    if len({(step_within_days_s(site), site["elapsed_s"].min() % step_within_days_s(site)) for site in sites}) > 1:
        sites = [site.assign(elapsed_s=hour_of(site) * HOUR_S) for site in sites]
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


def without_placeholders(table: Table, rows: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Leave out each row of zeros whose time also has a real reading, as loggers write when the clocks change."""
    # An island's demand is never 0, so it tells a placeholder whatever the other series hold.
    roles = ["demand"] if "demand" in rows else [role for role in SERIES if role in rows]
    largest_mw = rows[roles].max(axis=1)
    largest_at_that_time_mw = largest_mw.groupby([rows["day"], rows["elapsed_s"]]).transform("max")
    is_placeholder = (largest_mw == 0) & (largest_at_that_time_mw > 0)
    if not 0 < is_placeholder.mean() <= _MAX_PLACEHOLDER_SHARE:
        return rows
    placeholders = rows[is_placeholder]
    log.warnings.append(
        f"{table.origin}: left out the 0 on {line_list(placeholders['line'].tolist())} "
        f"({some(list(placeholders['day'].unique()))}), since another row has a reading for the same time."
    )
    return rows[~is_placeholder].copy()
