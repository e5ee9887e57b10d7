"""Write a run's report: one HTML page with its boards, their winners, and a figure of each schedule.

A *row* is one method's result on one day, as the run's folder keeps it.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.oracles.references import ORACLES, stored_reference
from fcuc_bench.benchmark.boards import Board, boards, columns_that_fit, reference_name, side_by_side, sweep_figure
from fcuc_bench.benchmark.comparison import compare_on_board
from fcuc_bench.benchmark.folder import COLUMN_DEFAULTS, Row, RunFolder, as_frame
from fcuc_bench.benchmark.leaderboard import CONFIDENCE_LEVEL, by_board, period_of, rank
from fcuc_bench.benchmark.options import RULE_TITLES, TWO_STAGE, label_of_method, track_of
from fcuc_bench.errors import count_with_noun, unknown_name_error
from fcuc_bench.io import plots
from fcuc_bench.model import Scenario
from fcuc_bench.scoring.score import score
from fcuc_bench.studies.report.figures import (
    day_figure,
    event_figure,
    illustrative_event,
    summary_figure,
    worst_event_of,
)
from fcuc_bench.studies.report.rendering import as_data_url, render

MAX_DAY_FIGURES = 400
_DAY_FIGURE_DPI = 100
# In characters: what a window of 1,200 px has room for, and where a name wraps.
_PAGE_WIDTH = 135
_LONGEST_NAME = 30
_MOST_LABELS_IN_TITLE = 4


class _SameSchedule(NamedTuple):
    """Rows that have the same picture, as when a method's schedule does not change with the price or the rule."""

    day: Scenario
    schedule_mw: Floats | None
    rows: list[Row]


def write_report(path: Path, scenarios: Sequence[str] | None = None, progress: Progress = ignore_progress) -> Path:
    """Write DIR/report.html and DIR/figures. Each day is drawn for the run's first seed."""
    folder = RunFolder(path)
    folder.manifest()
    with folder.as_sole_writer():
        return _write_report(folder, scenarios, progress)


def _write_report(folder: RunFolder, scenarios: Sequence[str] | None, progress: Progress) -> Path:
    """Draw the figures and write the page, in a folder that this process holds. Return the page's path."""
    path = folder.path
    manifest = folder.manifest()
    rows = folder.rows()
    days = list(dict.fromkeys(row["scenario"] for row in rows))
    for name in scenarios or ():
        if name not in days:
            raise unknown_name_error("scenario in this run", name, days)
    folder.remove_report()
    rows_per_day = len(rows) // len(days) // len(manifest["seeds"])
    drawn_days = list(scenarios or days)[: max(MAX_DAY_FIGURES // rows_per_day, 1)]
    drawn_rows = [row for row in rows if row["scenario"] in drawn_days and row["seed"] == manifest["seeds"][0]]
    used_stems: set[str] = set()

    def figure_stem(*names: str) -> Path:
        """Return a new file name that is safe everywhere, whatever the user's names hold."""
        stem = "_".join(re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] for name in names)
        if stem in used_stems:
            stem = f"{stem}_{len(used_stems)}"
        used_stems.add(stem)
        return path / "figures" / stem

    results = as_frame(rows)
    leaderboard = rank(results)
    groups = _group_by_schedule(folder, drawn_rows)
    drawn_boards = []
    verdicts = []
    panels_by_day: dict[str, list[dict[str, Any]]] = {name: [] for name in drawn_days}
    with plots.style():
        curve = as_data_url(plots.encode(sweep_figure(results), "png")) if leaderboard["sweep"].any() else None
        for board, board_results in zip(boards(leaderboard), by_board(results), strict=True):
            # A board of days that no schedule can serve gets no verdict, unless there is no other.
            if board_results["servable"].all() or not leaderboard["servable"].any():
                verdicts.append((board.title, verdict_of(board, board_results)))
            figure = summary_figure(board, board_results, _oracle_rows(folder, rows, board_results))
            png = plots.save(figure, figure_stem("summary", board.ranking["system"].iloc[0]))
            drawn_boards.append((board, as_data_url(png)))
        event = _draw_event(folder, drawn_rows, figure_stem("summary", "event"))
        for done, group in enumerate(groups, start=1):
            stems = [figure_stem("day", row["scenario"], row["label"]) for row in group.rows]
            panels_by_day[group.rows[0]["scenario"]].append(_draw_panel(group, stems))
            progress("Drawing days", done, len(groups))
    page = render(
        Path(__file__).with_name("page.html.j2"),
        run=manifest,
        verdicts=verdicts,
        boards=drawn_boards,
        fitted=_narrowed_to_page,
        reference_name=reference_name,
        period=period_of(results),
        first_two=_panels_open_at_first,
        most_panels=max(map(len, panels_by_day.values())),
        compared=side_by_side(leaderboard),
        event=event,
        curve=curve,
        days=panels_by_day,
        left_out=len(days) - len(drawn_days),
    )
    write_atomically(path / "report.html", page)
    return path / "report.html"


def _row_label(row: Row) -> str:
    """Return the method's name, with what tells this row from its others on the same day."""
    label = label_of_method(row["method"], row["track"])
    if row["training_seed"]:
        label += f", training seed {row['training_seed']}"
    if len(track_of(row["track"]).price_factors) > 1:
        label += f" at {row['price_factor']}x"
    label += RULE_TITLES[row["shedding"]]
    if row["sweep"]:
        label += f", {row['sweep']} = {row['value']}"
    return label


def _oracle_rows(folder: RunFolder, rows: list[Row], results: pd.DataFrame) -> pd.DataFrame:
    """Return the oracle's scores on a board's days, from its rows or else its references. Empty if a day has none."""
    listed = results[(results["method"] == "oracle") & (results["track"] != TWO_STAGE)]
    if len(listed):
        return listed if listed["schedule_file"].notna().all() else listed[:0]
    found = []
    for index, row in results.drop_duplicates(["scenario", "seed", "price_factor"]).iterrows():
        day = folder.real_day(rows[cast(int, index)])
        reference = stored_reference(day)
        if reference is None or reference.schedule is None:
            return listed
        oracle_score = score(day, reference.schedule, dynamics_error=row["dynamics_error"], seed=row["seed"])
        found.append(oracle_score.to_dict() | {"price_factor": row["price_factor"]})
    return pd.DataFrame(found)


def _draw_event(folder: RunFolder, rows: list[Row], stem: Path) -> str | None:
    """Draw one event of the first valid schedule in which the relays shed. Return it as an inline image, or None."""
    for row in rows:
        if not row["schedule_file"] or not row["relay_shed_mw"] or row["violations"]:
            continue
        day, schedule_mw = folder.day_and_schedule(row)
        if schedule_mw is not None and (event := illustrative_event(day, schedule_mw)):
            hour, lost = event
            what = f"{day.system.unit_names[lost]} is lost at {schedule_mw[event]:.1f} MW"
            if row.get("dynamics_error"):
                what += " (dynamics on file)"
            title = f"{what} in hour {hour + 1} of {row['scenario']}, by {row['method']}"
            return as_data_url(plots.save(event_figure(day, schedule_mw, hour, lost, title), stem))
    return None


def _group_by_schedule(folder: RunFolder, rows: list[Row]) -> list[_SameSchedule]:
    """Group the rows that have the same schedule on the same day, and label each. A failed row stands alone."""
    groups: dict[object, _SameSchedule] = {}
    for k, row in enumerate(rows):
        row = COLUMN_DEFAULTS | row
        day, schedule_mw = folder.day_and_schedule(row)
        key = k if schedule_mw is None else (row["scenario"], row["value"], schedule_mw.tobytes())
        groups.setdefault(key, _SameSchedule(day, schedule_mw, [])).rows.append(row | {"label": _row_label(row)})
    return list(groups.values())


def _figure_title(rows: list[Row]) -> str:
    """Return the title of the figure that these rows share: the day, and the first few labels."""
    first = rows[0]
    seed = f", seed {first['seed']}" if track_of(first["track"]).forecast_error else ""
    as_filed = " (with the dynamics on file)" if first["dynamics_error"] else ""
    labels = [row["label"] for row in rows[:_MOST_LABELS_IN_TITLE]]
    if len(rows) > len(labels):
        labels.append(f"and {len(rows) - len(labels)} more")
    return f"{first['scenario']}{seed}{as_filed}: {'; '.join(labels)}"


def _draw_panel(group: _SameSchedule, stems: list[Path]) -> dict[str, Any]:
    """Draw the schedule that some rows share, save it under each of `stems`, and return its panel of the page."""
    panel = {"rows": group.rows, "origin": group.day.origin, "image": None, "worst": None}
    if group.schedule_mw is None:
        return panel
    worst = worst_event_of(group.day, group.schedule_mw)
    figure = day_figure(group.day, group.schedule_mw, _figure_title(group.rows), worst)
    png = plots.encode(figure, "png", _DAY_FIGURE_DPI)
    pdf = plots.encode(figure, "pdf")
    for stem in stems:
        plots.write_png_and_pdf(stem, png, pdf)
    return panel | {"image": as_data_url(png), "worst": worst}


def _narrowed_to_page(board: Board) -> Board:
    """Return the board with only the columns that fit a laptop's screen. A title may wrap between its words."""
    columns = zip(board.header, *board.cells, strict=True)
    widths = [2 + min(max(map(len, [*title.split(), *cells])), _LONGEST_NAME) for title, *cells in columns]
    return board._replace(columns=[board.columns[k] for k in columns_that_fit(board, widths, _PAGE_WIDTH)])


def _panels_open_at_first(panels: list[dict[str, Any]]) -> list[int]:
    """Return the indices of a day's first panel, and of the first one of another method."""
    methods = [panel["rows"][0]["method"] for panel in panels]
    return [0, next((k for k, method in enumerate(methods) if method != methods[0]), 1)]


def verdict_of(board: Board, results: pd.DataFrame) -> str:
    """Say in a sentence or two who won a board, and whether its lead is significant.

    The oracles are the yardstick, and can win only where they plan on the forecast or stand alone.
    """
    ranked = board.ranking
    track = ranked["track"].iloc[0]
    entries = ranked[~ranked["method"].isin(ORACLES) | track_of(track).two_stage]
    first, *others = (entries if len(entries) else ranked).to_dict("records")
    name = label_of_method(first["method"], track)
    gap = "" if pd.isna(first["gap_pct"]) else f", with a gap of {first['gap_pct']:z.2f} % to {reference_name(ranked)}"
    failed = (
        f" It found no schedule on {count_with_noun(first['days_failed'], board.period)}." if first["failed"] else ""
    )
    if not others:
        return f"{name} stands alone{gap}.{failed}"
    test = compare_on_board(results, first["method"], others[0]["method"], "")
    second = label_of_method(others[0]["method"], track)
    if not (test.days_won or test.days_lost):
        return f"{name} and {second} tie{gap}.{failed}"
    if pd.isna(test.p_value):
        return f"{name} wins{gap}. These {board.period}s are too few to test its lead over {second}.{failed}"
    significant = "significant" if test.p_value < 1 - CONFIDENCE_LEVEL else "not significant"
    caveat = f", but the {board.period}s lie in one week" if test.weeks == 1 else ""
    lead = f"Its lead of {-test.difference_pct:z.2f} points over {second} is {significant}"
    return f"{name} wins{gap}. {lead} (p = {test.p_value:.2g}){caveat}.{failed}"
