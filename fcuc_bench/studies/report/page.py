"""A run's boards, their winners and their figures, as one page."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.baselines.oracles.references import ORACLES, stored_reference
from fcuc_bench.benchmark.boards import Board, boards, columns_that_fit, reference_name, side_by_side, sweep_figure
from fcuc_bench.benchmark.comparison import compared
from fcuc_bench.benchmark.folder import UNSTATED, Row, RunFolder, as_frame
from fcuc_bench.benchmark.leaderboard import LEVEL, by_board, period_of, rank
from fcuc_bench.benchmark.options import RULE_TITLES, TWO_STAGE, shown_method, track_of
from fcuc_bench.errors import counted, unknown_name
from fcuc_bench.io import plots
from fcuc_bench.model import Scenario
from fcuc_bench.scoring.score import score
from fcuc_bench.studies.report.figures import day_figure, event_figure, summary_figure, telling_event, worst_event_of
from fcuc_bench.studies.report.rendering import inline, render

# Who won a board, and whether that is significant, in a sentence or two.


def verdict_of(board: Board, results: pd.DataFrame) -> str:
    """The oracles are the yardstick, and win only where they plan on the forecast or stand alone."""
    ranked, track = board.figures, board.figures["track"].iloc[0]
    entries = ranked[~ranked["method"].isin(ORACLES) | track_of(track).two_stage]
    first, *others = (entries if len(entries) else ranked).to_dict("records")
    name = shown_method(first["method"], track)
    gap = "" if pd.isna(first["gap_pct"]) else f", with a gap of {first['gap_pct']:z.2f} % to {reference_name(ranked)}"
    failed = f" It found no schedule on {counted(first['days_failed'], board.period)}." if first["failed"] else ""
    if not others:
        return f"{name} stands alone{gap}.{failed}"
    test, second = compared(results, first["method"], others[0]["method"], ""), shown_method(others[0]["method"], track)
    if not (test.days_won or test.days_lost):
        return f"{name} and {second} tie{gap}.{failed}"
    if pd.isna(test.p_value):
        return f"{name} wins{gap}. These {board.period}s are too few to test its lead over {second}.{failed}"
    significant = "significant" if test.p_value < 1 - LEVEL else "not significant"
    alike = f", but the {board.period}s lie in one week" if test.weeks == 1 else ""
    lead = f"Its lead of {-test.difference_pct:z.2f} points over {second} is {significant}"
    return f"{name} wins{gap}. {lead} (p = {test.p_value:.2g}){alike}.{failed}"


# A run's boards and figures, as one page.

MAX_DAY_FIGURES = 400
_DAY_FIGURE_DPI = 100
# In characters: what a window of 1,200 px has room for, and where a name wraps.
_WIDTH, _LONGEST_NAME = 135, 30
_MOST_LABELS_IN_TITLE = 4


class _Alike(NamedTuple):
    """Rows that have the same picture, as when a method's schedule does not change with the price or the rule."""

    day: Scenario
    schedule_mw: Floats | None
    rows: list[Row]


def write_report(path: Path, scenarios: Sequence[str] | None = None, progress: Progress = silent) -> Path:
    """Write DIR/report.html and DIR/figures. Each day is drawn for the run's first seed."""
    folder = RunFolder(path)
    folder.manifest()
    with folder.held():
        return _write_report(folder, scenarios, progress)


def _write_report(folder: RunFolder, scenarios: Sequence[str] | None, progress: Progress) -> Path:
    path, manifest, rows = folder.path, folder.manifest(), folder.rows()
    days = list(dict.fromkeys(row["scenario"] for row in rows))
    for name in set(scenarios or ()) - set(days):
        raise unknown_name("scenario in this run", name, days)
    folder.remove_report()
    rows_a_day = len(rows) // len(days) // len(manifest["seeds"])
    drawn = list(scenarios or days)[: max(MAX_DAY_FIGURES // rows_a_day, 1)]
    shown = [row for row in rows if row["scenario"] in drawn and row["seed"] == manifest["seeds"][0]]
    by_day: dict[str, list[dict[str, Any]]] = {name: [] for name in drawn}
    stems: set[str] = set()

    def stem(*names: str) -> Path:
        """A file name that is safe everywhere, whatever the user's names hold."""
        base = "_".join(re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] for name in names)
        stems.add(unique := base if base not in stems else f"{base}_{len(stems)}")
        return path / "figures" / unique

    groups = _alike(folder, shown)
    with plots.style():
        drawn_boards, verdicts = [], []
        leaderboard = rank(results := as_frame(rows))
        curve = inline(plots.encode(sweep_figure(results), "png")) if leaderboard["sweep"].any() else None
        for board, own in zip(boards(leaderboard), by_board(results), strict=True):
            if own["servable"].all() or not leaderboard["servable"].any():
                verdicts.append((board.title, verdict_of(board, own)))
            figure = summary_figure(board, own, _oracle_rows(folder, rows, own))
            drawn_boards.append((board, inline(plots.save(figure, stem("summary", board.figures["system"].iloc[0])))))
        event = _event(folder, shown, stem("summary", "event"))
        for done, alike in enumerate(groups, start=1):
            names = [stem("day", row["scenario"], row["label"]) for row in alike.rows]
            by_day[alike.rows[0]["scenario"]].append(_panel(alike, names))
            progress("Drawing days", done, len(groups))
    page = render(
        Path(__file__).with_name("page.html.j2"),
        run=manifest,
        verdicts=verdicts,
        boards=drawn_boards,
        fitted=_fitted,
        reference_name=reference_name,
        period=period_of(results),
        first_two=_first_two,
        most_panels=max(map(len, by_day.values())),
        compared=side_by_side(leaderboard),
        event=event,
        curve=curve,
        days=by_day,
        left_out=len(days) - len(drawn),
    )
    write_atomically(path / "report.html", page)
    return path / "report.html"


def _label(row: Row) -> str:
    seed = f", training seed {row['training_seed']}" * bool(row["training_seed"])
    price = f" at {row['price_factor']}x" * (len(track_of(row["track"]).price_factors) > 1)
    value = f", {row['sweep']} = {row['value']}" * bool(row["sweep"])
    return shown_method(row["method"], row["track"]) + seed + price + RULE_TITLES[row["shedding"]] + value


def _oracle_rows(folder: RunFolder, rows: list[Row], results: pd.DataFrame) -> pd.DataFrame:
    """The oracle's operation cost and UFLS, even if it is not one of the methods; nothing if a day lacks them."""
    listed = results[(results["method"] == "oracle") & (results["track"] != TWO_STAGE)]
    if len(listed):
        return listed if listed["schedule_file"].notna().all() else listed[:0]
    found = []
    for index, row in results.drop_duplicates(["scenario", "seed", "price_factor"]).iterrows():
        day = folder.real_day(rows[cast(int, index)])
        if (reference := stored_reference(day)) is None or reference.schedule is None:
            return listed
        drawn = score(day, reference.schedule, dynamics_error=row["dynamics_error"], seed=row["seed"])
        found.append(drawn.to_dict() | {"price_factor": row["price_factor"]})
    return pd.DataFrame(found)


def _event(folder: RunFolder, rows: list[Row], stem: Path) -> str | None:
    """The picture of one event of the first schedule in which the relays shed."""
    for row in (row for row in rows if row["schedule_file"] and row["relay_shed_mw"] and not row["violations"]):
        day, schedule_mw = folder.day_of(row)
        if schedule_mw is not None and (event := telling_event(day, schedule_mw)):
            hour, lost = event
            what = f"{day.system.unit_names[lost]} is lost at {schedule_mw[event]:.1f} MW"
            what += " (dynamics on file)" * bool(row.get("dynamics_error"))
            title = f"{what} in hour {hour + 1} of {row['scenario']}, by {row['method']}"
            return inline(plots.save(event_figure(day, schedule_mw, hour, lost, title), stem))
    return None


def _alike(folder: RunFolder, rows: list[Row]) -> list[_Alike]:
    groups: dict[object, _Alike] = {}
    for k, row in enumerate(rows):
        row = UNSTATED | row
        day, schedule_mw = folder.day_of(row)
        key = k if schedule_mw is None else (row["scenario"], row["value"], schedule_mw.tobytes())
        groups.setdefault(key, _Alike(day, schedule_mw, [])).rows.append(row | {"label": _label(row)})
    return list(groups.values())


def _title(rows: list[Row]) -> str:
    first = rows[0]
    seed = f", seed {first['seed']}" if track_of(first["track"]).forecast_error else ""
    as_filed = " (with the dynamics on file)" * bool(first["dynamics_error"])
    labels = [row["label"] for row in rows[:_MOST_LABELS_IN_TITLE]]
    if len(rows) > len(labels):
        labels.append(f"and {len(rows) - len(labels)} more")
    return f"{first['scenario']}{seed}{as_filed}: {'; '.join(labels)}"


def _panel(alike: _Alike, stems: list[Path]) -> dict[str, Any]:
    """Draw the schedule that some rows share, save it under each of `stems`, and return its panel of the page."""
    panel = {"rows": alike.rows, "origin": alike.day.origin, "image": None, "worst": None}
    if alike.schedule_mw is None:
        return panel
    worst = worst_event_of(alike.day, alike.schedule_mw)
    figure = day_figure(alike.day, alike.schedule_mw, _title(alike.rows), worst)
    png = plots.encode(figure, "png", _DAY_FIGURE_DPI)
    pdf = plots.encode(figure, "pdf")
    for stem in stems:
        plots.write_both(stem, png, pdf)
    return panel | {"image": inline(png), "worst": worst}


def _fitted(board: Board) -> Board:
    """With the columns that fit a laptop's screen. A title may wrap between its words."""
    columns = zip(board.header, *board.cells, strict=True)
    widths = [2 + min(max(map(len, [*title.split(), *cells])), _LONGEST_NAME) for title, *cells in columns]
    return board._replace(columns=[board.columns[k] for k in columns_that_fit(board, widths, _WIDTH)])


def _first_two(panels: list[dict[str, Any]]) -> list[int]:
    """The panels that are open at first: of two methods, where the day has two."""
    methods = [panel["rows"][0]["method"] for panel in panels]
    return [0, next((k for k, method in enumerate(methods) if method != methods[0]), 1)]
