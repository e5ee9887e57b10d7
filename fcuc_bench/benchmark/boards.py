"""Show a leaderboard to people: as tables for the terminal, Markdown and LaTeX, and as the curve of a sweep.

A leaderboard is the DataFrame that `rank` returns, with a row for each board and method. A board is one track on one
system under the same conditions, and becomes one table. A gap is the % by which a score is above its reference.
"""

import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from fcuc_bench._util.files import write_atomically
from fcuc_bench.benchmark.leaderboard import BOARD_COLUMNS, by_board, period_of, rank
from fcuc_bench.benchmark.options import RULE_TITLES, TRACKS, label_of_method
from fcuc_bench.errors import count_with_noun, unknown_name_error
from fcuc_bench.io.writing import escape_markdown, frame_as_csv, latex_table, markdown_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The titles of the columns that hold text. They come first, and are set flush left.
TEXT_TITLES = "Method", "Chooses", "Settings"
# A board has these columns only where there is something to show.
_OPTIONAL_KEYS = "settings", "ties", "margin_sigmas", "unplanned_starts", "mip_gap_pct", "hours_without_inertia"
_GAP_TITLES = {"oracle": "Gap %", "hindsight": "Gap to hindsight %", "best": "Gap to best %", "mixed": "Gap %"}
# How a note begins on days when a method fell short, by the leaderboard's column that counts such days.
_SHORTFALL_NOTES = {
    "days_failed": "No schedule, and scored with every unit off",
    "days_with_stand_in": "The priority list stood in for some hours",
    "days_short_of_margin": "Kept less than its margin in some hours",
}
_MAX_SYSTEMS_DRAWN = 8
_PANEL_WIDTH_CHARACTERS = 42


class Column(NamedTuple):
    """A column of a table.

    Attributes:
        title: Its heading.
        key: Its name in `leaderboard.csv`, or `interval`.
        cell: Writes its text for one row of the leaderboard.
        drop_priority: Where room is short, the highest is left out first. A column with 0 always stays.
        is_count: True if it shows a total, and not a mean.
    """

    title: str
    key: str
    cell: Callable[[Any], str]
    drop_priority: int = 0
    is_count: bool = False


class Board(NamedTuple):
    """One table. `notes` say where it is weaker than it looks, and `ranking` are its rows of the leaderboard."""

    title: str
    notes: list[str]
    columns: list[Column]
    ranking: pd.DataFrame
    has_both_rules: bool = False

    @property
    def citation(self) -> str:
        """The sentence that gives its version and seeds. A table of both shedding rules has none."""
        if "benchmark_version" not in self.ranking or self.has_both_rules:
            return ""
        first = self.ranking.iloc[0]
        noun = "seeds" if first.seeds > 1 else "seed"
        return f"Benchmark version {first.benchmark_version}, {noun} {first.seed_list.replace(' ', ', ')}."

    @property
    def period(self) -> str:
        """The word for one of its scenarios, such as "day" or "week"."""
        return str(self.ranking["period"].iloc[0])

    @property
    def footnotes(self) -> list[str]:
        """Its notes, followed by what its columns need explained, and its citation."""
        notes = list(self.notes)
        if any(column.is_count for column in self.columns):
            notes.append(_counts_note(self.ranking))
        if "Tie" in self.header:
            notes.append(f"Methods that share a letter under Tie cannot be told apart on these {self.period}s.")
        if self.citation:
            notes.append(self.citation)
        return notes

    @property
    def text_columns(self) -> int:
        """How many of the first columns hold text."""
        return len(list(takewhile(lambda title: title in TEXT_TITLES, self.header)))

    @property
    def header(self) -> list[str]:
        return [column.title for column in self.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [[column.cell(row) for column in self.columns] for row in self.ranking.itertuples()]


def boards(leaderboard: pd.DataFrame) -> list[Board]:
    """Return a table for each board of the leaderboard."""
    groups = [rows for _, rows in leaderboard.groupby(list(BOARD_COLUMNS), sort=False)]
    return [Board(_title(rows.iloc[0]), _notes(rows), _columns(rows), rows) for rows in groups]


def side_by_side(leaderboard: pd.DataFrame) -> list[Board]:
    """Return tables of each method's figures under both shedding rules. There are none unless the run has both."""
    optimal = leaderboard[leaderboard["shedding"] == "optimal"]
    relays = leaderboard[leaderboard["shedding"] == "relays"]
    keys = ["track", "system", "sweep", "value"]
    both = relays.merge(optimal, on=[*keys, "servable", "method"], suffixes=("", "_ideal"))
    return [_board_of_both_rules(rows) for _, rows in both[both["servable"]].groupby(keys, sort=False)]


def write_leaderboard(folder: Path, leaderboard: pd.DataFrame, results: pd.DataFrame) -> None:
    """Write the leaderboard as CSV, Markdown and LaTeX, and the curve of any sweep."""
    write_atomically(folder / "leaderboard.csv", frame_as_csv(leaderboard))
    tables = [*boards(leaderboard), *side_by_side(leaderboard)]
    markdown = []
    for board in tables:
        notes = "".join(f"\n{escape_markdown(note)}\n" for note in board.footnotes)
        table = markdown_table(board.header, board.cells, board.text_columns)
        markdown.append(f"**{escape_markdown(board.title)}**\n\n{table}{notes}")
    write_atomically(folder / "leaderboard.md", "\n".join(markdown))
    write_atomically(folder / "leaderboard.tex", as_latex(tables))
    if leaderboard["sweep"].any():
        # Matplotlib is slow to import, and most runs draw nothing.
        from fcuc_bench.io import plots

        with plots.style():
            plots.save(sweep_figure(results), folder / "sweep")


def as_latex(tables: Sequence[Board], narrow: bool = False) -> str:
    """Return the tables as LaTeX, each with a label of its own. With `narrow`, they fit one column of a journal."""
    texts = []
    labels: set[str] = set()
    for board in tables:
        system, track, shedding = board.ranking[["system", "track", "shedding"]].iloc[0]
        label = re.sub(r"[^a-z0-9]+", "-", f"{system} {track}{RULE_TITLES[shedding]}".lower()).strip("-")
        if label in labels:
            label += f"-{len(labels) + 1}"
        labels.add(label)
        caption = " ".join([f"{board.title}.", *board.footnotes])
        texts.append(latex_table(caption, f"tab:{label}", board.header, board.cells, board.text_columns, narrow))
    return "\n".join(texts)


def with_columns(board: Board, keys: Sequence[str]) -> Board:
    """Return the table with the method and then these columns. An optional one with nothing to show is left out."""
    method_column, *other_columns = board.columns
    by_key = {column.key: column for column in other_columns}
    for key in map(str, board.ranking.select_dtypes("number")):
        if key not in by_key and key not in _OPTIONAL_KEYS:
            style = ".0f" if pd.api.types.is_integer_dtype(board.ranking[key]) else "z,.2f"
            by_key[key] = _number_column(key.replace("_pct", " %").replace("_", " "), key, style)
    known = [key for key in (*board.ranking, "interval") if key in (*by_key, *_OPTIONAL_KEYS, "method")]
    for key in keys:
        if key not in known:
            raise unknown_name_error("column", key, known)
    return board._replace(columns=[method_column, *(by_key[key] for key in dict.fromkeys(keys) if key in by_key)])


def columns_that_fit(board: Board, widths: Sequence[int], room: int) -> list[int]:
    """Return the indices of the columns to show, after leaving out the least needed until their widths fit the room."""
    indices = list(range(len(widths)))
    for index in sorted(indices, key=lambda index: -board.columns[index].drop_priority):
        if board.columns[index].drop_priority and sum(widths[i] for i in indices) > room:
            indices.remove(index)
    return indices


def reference_name(leaderboard: pd.DataFrame) -> str:
    """Say what the gaps in these rows of a leaderboard are to, in words that can follow "gap to"."""
    oracle = TRACKS[leaderboard["track"].iloc[0]].reference
    best = f"each {leaderboard['period'].iloc[0]}'s best method"
    if (leaderboard["reference"] == "best").all():
        return best
    return f"{oracle} or else {best}" if leaderboard["days_without_oracle"].any() else oracle


def count_text(count: float) -> str:
    """Write a count, which is a mean and so may be a fraction. One above 0 is never written as 0."""
    if pd.isna(count):
        return "-"
    if float(count).is_integer():
        return f"{count:.0f}"
    return f"{count:.1f}" if count > 1 else f"{count:.2g}"


def _system_title(row: Any) -> str:
    return f"{row.system} with {row.sweep} = {row.value}" if row.sweep else str(row.system)


def _title(row: Any) -> str:
    """Return a board's title from any of its rows: the system, the conditions, and what its means are over."""
    track = TRACKS[row.track]
    title = f"{_system_title(row)}, {track.title}"
    if row.trips:
        title += " and trips"
    title += RULE_TITLES[row.shedding]
    if track.two_stage and row.rules_version < 2:
        title += " with no recourse"
    if row.dynamics_error:
        title += f", with dynamics off by up to {100 * row.dynamics_error:g} %"
    title += f": means over {count_with_noun(row.days, row.period)}"
    if row.seeds > 1:
        title += f" and {row.seeds} seeds"
    episodes = getattr(row, "episodes", None)
    if episodes and episodes < row.days * row.seeds:
        title += f" ({episodes} of their {row.days * row.seeds} pairs)"
    if not row.servable:
        title += " on which no schedule is valid (the gap is to the best method)"
    elif row.days_without_oracle:
        title += f" (on {row.days_without_oracle} with no oracle score, the gap is to the best method)"
    return title


def _notes(rows: pd.DataFrame) -> list[str]:
    """Return the notes that say where a board, or a method on it, is weaker than it looks."""
    first = rows.iloc[0]
    notes = _oracle_notes(rows)
    for column, text in _SHORTFALL_NOTES.items():
        counts = [
            f"{row['method']} on {count_with_noun(row[column], first.period)}" for row in _rows_above(rows, column, 0)
        ]
        if counts:
            notes.append(f"{text}: {', '.join(counts)}.")
    if names := ", ".join(rows.loc[rows["ignores_events"], "method"]):
        notes.append(f"These plan for the units' own outages alone, and ignore all other events: {names}.")
    if first.shedding == "optimal" and rows["hours_without_inertia"].any():
        notes.append(
            "In the hours with no inertia no machine is online. No grid could run so, but this rule allows it."
        )
    reference = {"oracle": "The oracle", "best": "The best method"}.get(first.reference, "The reference")
    these_days = f"these {first.period}s"
    if rows["gap_pct"].isna().any():
        notes.append(f"{reference} costs nothing on {these_days}, so a gap in % is undefined. Compare the scores.")
    elif not rows["total_cost_eur"].round(2).any():
        notes.append(f"No method costs anything on {these_days}, as when wind covers demand, so they rank nothing.")
    elif first.days > 1 and rows["gap_high_pct"].isna().any():
        notes.append(f"{reference} costs nothing on so many of {these_days} that an interval is undefined.")
    elif first.days > 1 and first.weeks == 1:
        notes.append(
            f"These {first.period}s lie in one week, and are taken to be independent. So the intervals are too narrow."
        )
    for row in _rows_above(rows, "training_seeds", 1):
        notes.append(f"{row.method} is the mean of {row.training_seeds} training seeds, which its interval covers.")
    return notes


def _rows_above(rows: pd.DataFrame, column: str, limit: int) -> list[Any]:
    return [row for _, row in rows[rows[column] > limit].iterrows()]


def _oracle_notes(rows: pd.DataFrame) -> list[str]:
    """Return the notes that say where the oracle is less than a proven optimum."""
    first = rows.iloc[0]
    track = TRACKS[first.track]
    reference = "The hindsight reference" if track.forecast_error else "The oracle"
    notes = []
    if first.days_refuted:
        days = count_with_noun(first.days_refuted, first.period)
        notes.append(f"BOUND REFUTED on {days}: a valid schedule lies below the oracle's bound.")
    if first.dynamics_error and first.reference != "best":
        notes.append(f"{reference} plans for the dynamics on file, and meets the same draws. It can lose.")
    elif first.days_unproven:
        if pd.isna(first.oracle_gap_pct):
            gap = "an unknown amount"
        else:
            gap = "under 0.01 %" if first.oracle_gap_pct < 0.005 else f"{first.oracle_gap_pct:.2f} %"
        if first.shedding == "relays":
            notes.append(
                f"{reference} is the best known, and not proven: this score has steps. It is {gap} above its bound, "
                "which counts no shedding."
            )
        else:
            notes.append(
                f"{reference} is not proven optimal on "
                f"{count_with_noun(first.days_unproven, first.period)}. Its own gap to "
                f"its bound is {gap}, so true gaps may be that much larger, and a gap shown may be negative."
            )
        for row in _rows_above(rows, "days_ahead_of_oracle", 0):
            days = count_with_noun(row.days_ahead_of_oracle, first.period)
            notes.append(f"New best known: {row.method} beats {track.reference} on {days}.")
    return notes


def _counts_note(rows: pd.DataFrame) -> str:
    """Say what the counts are, since the title speaks of means."""
    first = rows.iloc[0]
    repeats = {"seed": first.seeds, "price": len(TRACKS[first.track].price_factors)}
    averaged = " and ".join(count_with_noun(count, noun) for noun, count in repeats.items() if count > 1)
    totals = f"Counts are totals over {count_with_noun(first.days, first.period)}"
    return f"{totals}, averaged over {averaged}." if averaged else f"{totals}."


def _number_column(title: str, key: str, style: str, drop_priority: int = 0) -> Column:
    def cell(row: Any) -> str:
        value = getattr(row, key)
        return "-" if pd.isna(value) else format(value, style)

    return Column(title, key, cell, drop_priority)


def _count_column(title: str, key: str, drop_priority: int = 0) -> Column:
    return Column(title, key, lambda row: count_text(getattr(row, key)), drop_priority, is_count=True)


def _interval_text(row: Any) -> str:
    is_known = row.days > 1 and pd.notna(row.gap_low_pct) and pd.notna(row.gap_high_pct)
    return f"{row.gap_low_pct:z.2f} to {row.gap_high_pct:z.2f}" if is_known else "-"


def _method_columns(rows: pd.DataFrame) -> list[Column]:
    """Return the columns that say what was run."""
    columns = [
        Column("Method", "method", lambda row: label_of_method(row.method, row.track)),
        Column("Chooses", "chooses", lambda row: row.chooses, drop_priority=8),
    ]
    if rows["settings"].any():
        columns.append(Column("Settings", "settings", lambda row: row.settings))
    return columns


def _columns(rows: pd.DataFrame) -> list[Column]:
    """Return the columns of one board's table, less the optional ones that have nothing to show."""
    first = rows.iloc[0]
    factors = TRACKS[first.track].price_factors
    has_prices = len(factors) > 1
    has_relays = first.shedding == "relays"
    price_columns = [_number_column(f"At {k}x", f"gap_{k}x_pct", "z.2f", drop_priority=1) for k in factors]
    columns = [
        *_method_columns(rows),
        _number_column(_GAP_TITLES[first.reference], "gap_pct", "z.2f"),
        Column("95 % interval", "interval", _interval_text, drop_priority=3),
        Column("Tie", "ties", lambda row: row.ties),
        _number_column("Margin", "margin_sigmas", ".3g"),
        _count_column("Unplanned starts", "unplanned_starts", drop_priority=1),
        *(price_columns if has_prices else []),
        _number_column("Score EUR", "total_cost_eur", ",.0f", drop_priority=5 if has_prices else 1),
        _number_column("Operation EUR", "operation_cost_eur", ",.0f", drop_priority=9),
        _number_column("Penalty EUR", "penalty_eur", ",.0f"),
        _number_column("UFLS MW", "simulated_ufls_mw", ".1f", drop_priority=10 if has_relays else 2),
        _number_column("Avoidable MW", "avoidable_ufls_mw", ".1f", drop_priority=11),
        _number_column("Relays MW", "relay_shed_mw", ".1f", drop_priority=0 if has_relays else 10),
        _number_column("Lowest Hz", "lowest_frequency_hz", ".2f", drop_priority=2),
        _number_column("Highest Hz", "highest_frequency_hz", ".2f", drop_priority=1),
        _count_column("Blackouts", "blackouts", drop_priority=0 if has_relays else 4),
        _count_column("No inertia h", "hours_without_inertia", drop_priority=1),
        _count_column("Violations", "violations", drop_priority=0 if rows["violations"].any() else 7),
        _count_column("Failed", "failed"),
        _number_column("MIP gap %", "mip_gap_pct", ".2f", drop_priority=12),
        _number_column("Time s", "solve_time_s", ".2f", drop_priority=6),
    ]
    has_content = {key: rows[key].any() for key in ("ties", "hours_without_inertia")}
    has_content |= {key: rows[key].notna().any() for key in ("margin_sigmas", "unplanned_starts", "mip_gap_pct")}
    return [column for column in columns if has_content.get(column.key, True)]


def _board_of_both_rules(rows: pd.DataFrame) -> Board:
    """Return one such table. The figures are those under the relays, and under optimal UFLS if they end in `_ideal`."""
    first = rows.iloc[0]
    columns = [
        *_method_columns(rows),
        _number_column("Paper's rule: gap %", "gap_pct_ideal", "z.2f"),
        _number_column("Optimal UFLS MW", "simulated_ufls_mw_ideal", ".1f"),
        _number_column("Relays: gap %", "gap_pct", "z.2f"),
        _number_column("Customers' MW", "relay_shed_mw", ".1f"),
        _count_column("Blackouts", "blackouts"),
    ]
    ideal = rows.assign(reference=rows["reference_ideal"], days_without_oracle=rows["days_without_oracle_ideal"])
    notes = [
        "The paper's rule charges for the least that could be shed. Real relays wait, and then cut whole feeders.",
        f"Each rule has its own reference: {reference_name(ideal)} under the paper's rule, "
        f"and {reference_name(rows)} under the relays.",
    ]
    title = f"{_system_title(first)}, {TRACKS[first.track].title}: both shedding rules side by side"
    return Board(title, notes, columns, rows, has_both_rules=True)


def sweep_figure(results: pd.DataFrame) -> "Figure":
    """Draw each method's score and gap against the swept value, with a row of panels for each system and shedding rule.

    Call it inside `plots.style()`.
    """
    from fcuc_bench.io import plots

    leaderboard, note = _rank_on_common_days(results)
    key = leaderboard["sweep"].iloc[0]
    track = leaderboard["track"].iloc[0]
    labels = list(leaderboard["value"].unique())
    numbers = pd.to_numeric(pd.Series(labels, labels), errors="coerce")
    is_numeric = bool(numbers.notna().all())
    x = leaderboard["value"].map(numbers if is_numeric else labels.index)
    leaderboard = leaderboard.assign(x=x).sort_values("x", kind="stable")
    # A sweep of the shedding rule itself has one curve across both.
    rule_titles = leaderboard["shedding"].map(RULE_TITLES) if key != "shedding" else ""
    systems = list(leaderboard.groupby(leaderboard["system"] + rule_titles, sort=False))
    if len(systems) > _MAX_SYSTEMS_DRAWN:
        note += f" Only the first {_MAX_SYSTEMS_DRAWN} of {len(systems)} systems are drawn."
        systems = systems[:_MAX_SYSTEMS_DRAWN]
    methods = list(leaderboard["method"].unique())
    legend_in = plots.text_width_in([label_of_method(method, track) for method in methods], 8)
    figure = plots.new_figure(8.2 + max(legend_in, 1.3), 3.5 * len(systems))
    panels = figure.subplots(len(systems), 2, squeeze=False)
    for (title, system_rows), (score_axes, gap_axes) in zip(systems, panels, strict=True):
        names = []
        for method, rows in system_rows.groupby("method", sort=False):
            look = plots.method_style(str(method), methods.index(method))
            score_axes.plot(rows["x"], rows["total_cost_eur"], **look)
            gap_axes.plot(rows["x"], rows["gap_pct"], **look)
            gap_axes.vlines(rows["x"], rows["gap_low_pct"], rows["gap_high_pct"], color=look["color"], alpha=0.5)
            names.append(label_of_method(str(method), track))
        score_axes.set(ylabel=f"Score (EUR a {system_rows['period'].iloc[0]})", title=_wrap_in_panel(str(title)))
        score_axes.yaxis.set_major_formatter("{x:,.0f}")
        gap_axes.set(ylabel=_wrap_in_panel(f"Gap to {reference_name(system_rows)} (%)"), title="With 95 % intervals")
        gap_axes.legend(gap_axes.get_lines(), names, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    for axes in panels.flat:
        axes.set_xlabel(_wrap_in_panel(key))
        axes.grid(alpha=0.25)
        axes.locator_params("x", nbins=5)
        if not is_numeric:
            axes.set_xticks(range(len(labels)), labels)
    if note:
        figure.supxlabel(textwrap.fill(note.strip(), 140), fontsize=8)
    return figure


def _wrap_in_panel(text: str) -> str:
    return textwrap.fill(text, _PANEL_WIDTH_CHARACTERS)


def _rank_on_common_days(results: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return the leaderboard of the days that can be served at every swept value, and a note on any others.

    Otherwise an expensive day that drops out at one value would look like a saving.
    """
    unservable = {day for rows in by_board(results) if not rows["servable"].all() for day in rows["scenario"]}
    period = period_of(results)
    common = results[~results["scenario"].isin(unservable)]
    if common.empty:
        return rank(
            results.assign(oracle_status=None)
        ), f"No {period} can be served at every value, so penalties count."
    note = f"Left out: {count_with_noun(len(unservable), period)} that cannot be served at some value."
    return rank(common), note if unservable else ""
