"""The leaderboard as text for people: for the terminal, Markdown, LaTeX and CSV."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fcuc_bench._util.files import write_atomically
from fcuc_bench.benchmark.leaderboard import BOARD_COLUMNS, by_board, period_of, rank
from fcuc_bench.benchmark.options import RULE_TITLES, TRACKS, shown_method
from fcuc_bench.errors import counted, unknown_name
from fcuc_bench.io.writing import frame_text, latex_table, markdown_table, markdown_text

# The titles of the columns that hold text. They come first, and are set flush left.
TEXT_TITLES = "Method", "Chooses", "Settings"
# Boards have these only where there is something to show.
_AT_TIMES = "settings", "ties", "margin_sigmas", "unplanned_starts", "mip_gap_pct", "hours_without_inertia"
_GAP_TITLES = {"oracle": "Gap %", "hindsight": "Gap to hindsight %", "best": "Gap to best %", "mixed": "Gap %"}
# By the column that counts such days.
_WEAKER = {
    "days_failed": "No schedule, and scored with every unit off",
    "days_with_stand_in": "The priority list stood in for some hours",
    "days_short_of_margin": "Kept less than its margin in some hours",
}
_SIDE_BY_SIDE = "both shedding rules side by side"


class Column(NamedTuple):
    """Where room is short, the columns with the highest `spare` go first. Those with 0 always stay."""

    title: str
    cell: Callable[[Any], str]
    spare: int = 0


class Board(NamedTuple):
    """One track on one system. `notes` say where it is weaker than it looks; `figures` has the numbers."""

    title: str
    notes: list[str]
    columns: list[Column]
    figures: pd.DataFrame

    @property
    def stamp(self) -> str:
        """What to cite it by."""
        if "benchmark_version" not in self.figures or self.title.endswith(_SIDE_BY_SIDE):
            return ""
        row = self.figures.iloc[0]
        seeds = f"seed{'s' * int(row.seeds > 1)} {row.seed_list.replace(' ', ', ')}"
        return f"Benchmark version {row.benchmark_version}, {seeds}."

    @property
    def period(self) -> str:
        """The word for one of its scenarios, such as "day" or "week"."""
        return str(self.figures["period"].iloc[0])

    @property
    def footnotes(self) -> list[str]:
        notes = list(self.notes)
        if any(isinstance(column.cell, _Count) for column in self.columns):
            notes.append(_counts_note(self.figures))
        if "Tie" in self.header:
            notes.append(f"Methods that share a letter under Tie cannot be told apart on these {self.period}s.")
        if self.stamp:
            notes.append(self.stamp)
        return notes

    @property
    def text_columns(self) -> int:
        """How many of the first columns hold text."""
        return len(list(takewhile(TEXT_TITLES.__contains__, self.header)))

    @property
    def header(self) -> list[str]:
        return [column.title for column in self.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [[column.cell(row) for column in self.columns] for row in self.figures.itertuples()]


def columns_that_fit(board: Board, widths: Sequence[int], room: int) -> list[int]:
    """Their places. Those that can best be spared are left out first."""
    shown = list(range(len(widths)))
    for k in sorted(shown, key=lambda k: -board.columns[k].spare):
        if board.columns[k].spare and sum(widths[i] for i in shown) > room:
            shown.remove(k)
    return shown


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


def boards(leaderboard: pd.DataFrame) -> list[Board]:
    groups = (group for _, group in leaderboard.groupby(list(BOARD_COLUMNS), sort=False))
    return [Board(_title(group.iloc[0]), _notes(group), _columns(group), group) for group in groups]


def side_by_side(leaderboard: pd.DataFrame) -> list[Board]:
    """Where a run has both shedding rules, each method's figures under each. The two gaps are to different oracles."""
    ideal, real = (leaderboard[leaderboard["shedding"] == rule] for rule in ("optimal", "relays"))
    keys = ["track", "system", "sweep", "value"]
    both = real.merge(ideal, on=[*keys, "servable", "method"], suffixes=("", "_ideal"))
    return [_both_rules(group) for _, group in both[both["servable"]].groupby(keys, sort=False)]


def _both_rules(group: pd.DataFrame) -> Board:
    """The columns of `group` are those under the relays, and those under the paper's rule end in `_ideal`."""
    first = group.iloc[0]
    columns = [
        *_method_columns(group),
        Column("Paper's rule: gap %", _Number("gap_pct_ideal", "z.2f")),
        Column("Optimal UFLS MW", _Number("simulated_ufls_mw_ideal", ".1f")),
        Column("Relays: gap %", _Number("gap_pct", "z.2f")),
        Column("Customers' MW", _Number("relay_shed_mw", ".1f")),
        Column("Blackouts", _Count("blackouts")),
    ]
    ideal = group.assign(reference=group["reference_ideal"], days_without_oracle=group["days_without_oracle_ideal"])
    notes = [
        "The paper's rule charges for the least that could be shed. Real relays wait, and then cut whole feeders.",
        f"Each rule has its own reference: {reference_name(ideal)} under the paper's rule, "
        f"and {reference_name(group)} under the relays.",
    ]
    return Board(f"{_island(first)}, {TRACKS[first.track].title}: {_SIDE_BY_SIDE}", notes, columns, group)


def write_leaderboard(folder: Path, leaderboard: pd.DataFrame, results: pd.DataFrame) -> None:
    write_atomically(folder / "leaderboard.csv", frame_text(leaderboard))
    shown = [*boards(leaderboard), *side_by_side(leaderboard)]
    markdown = []
    for board in shown:
        notes = "".join(f"\n{markdown_text(note)}\n" for note in board.footnotes)
        table = markdown_table(board.header, board.cells, board.text_columns)
        markdown.append(f"**{markdown_text(board.title)}**\n\n{table}{notes}")
    write_atomically(folder / "leaderboard.md", "\n".join(markdown))
    write_atomically(folder / "leaderboard.tex", as_latex(shown))
    if leaderboard["sweep"].any():
        from fcuc_bench.io import plots

        with plots.style():
            plots.save(sweep_figure(results), folder / "sweep")


def as_latex(shown: Sequence[Board], narrow: bool = False) -> str:
    tables, labels = [], set[str]()
    for board in shown:
        system, track, shedding = board.figures[["system", "track", "shedding"]].iloc[0]
        label = re.sub(r"[^a-z0-9]+", "-", f"{system} {track}{RULE_TITLES[shedding]}".lower()).strip("-")
        labels.add(label := f"{label}-{len(labels) + 1}" if label in labels else label)
        caption = " ".join([f"{board.title}.", *board.footnotes])
        tables.append(latex_table(caption, f"tab:{label}", board.header, board.cells, board.text_columns, narrow))
    return "\n".join(tables)


def with_columns(board: Board, keys: Sequence[str]) -> Board:
    """The method, and then these: by their names in leaderboard.csv, or `interval`. One that it lacks is left out."""
    words = {"Chooses": "chooses", "Settings": "settings", "95 % interval": "interval", "Tie": "ties"}
    by_key = {words.get(column.title, getattr(column.cell, "field", "")): column for column in board.columns}
    for key in board.figures.select_dtypes("number"):
        style = ".0f" if pd.api.types.is_integer_dtype(board.figures[key]) else "z,.2f"
        if key not in _AT_TIMES:
            by_key.setdefault(key, Column(str(key).replace("_pct", " %").replace("_", " "), _Number(str(key), style)))
    known = [key for key in (*board.figures, "interval") if key in by_key or key in _AT_TIMES or key == "method"]
    for key in (key for key in keys if key not in known):
        raise unknown_name("column", key, known)
    return board._replace(columns=[board.columns[0], *(by_key[key] for key in dict.fromkeys(keys) if key in by_key)])


def _island(row: Any) -> str:
    return f"{row.system} with {row.sweep} = {row.value}" if row.sweep else str(row.system)


def _title(row: Any) -> str:
    seeds = f" and {row.seeds} seeds" if row.seeds > 1 else ""
    track = f"{TRACKS[row.track].title}{' and trips' * bool(row.trips)}{RULE_TITLES[row.shedding]}"
    track += " with no recourse" * int(TRACKS[row.track].two_stage and row.rules_version < 2)
    track += f", with dynamics off by up to {100 * row.dynamics_error:g} %" * bool(row.dynamics_error)
    title = f"{_island(row)}, {track}: means over {counted(row.days, row.period)}{seeds}"
    if (episodes := getattr(row, "episodes", None)) and episodes < row.days * row.seeds:
        title += f" ({episodes} of their {row.days * row.seeds} pairs)"
    if not row.servable:
        title += " on which no schedule is valid (the gap is to the best method)"
    elif row.days_without_oracle:
        title += f" (on {row.days_without_oracle} with no oracle score, the gap is to the best method)"
    return title


def _notes(group: pd.DataFrame) -> list[str]:
    row = group.iloc[0]
    notes = _oracle_notes(group)
    for column, text in _WEAKER.items():
        counts = [
            f"{name} on {counted(days, row.period)}"
            for name, days in zip(group["method"], group[column], strict=True)
            if days
        ]
        if counts:
            notes.append(f"{text}: {', '.join(counts)}.")
    if blind := list(group.loc[group["ignores_events"], "method"]):
        notes.append(f"These plan for the units' own outages alone, and ignore all other events: {', '.join(blind)}.")
    if row.shedding == "optimal" and group["hours_without_inertia"].any():
        notes.append(
            "In the hours with no inertia no machine is online. No grid could run so, but this rule allows it."
        )
    reference = {"oracle": "The oracle", "best": "The best method"}.get(row.reference, "The reference")
    these_days = f"these {row.period}s"
    if group["gap_pct"].isna().any():
        notes.append(f"{reference} costs nothing on {these_days}, so a gap in % is undefined. Compare the scores.")
    elif not group["total_cost_eur"].round(2).any():
        notes.append(f"No method costs anything on {these_days}, as when wind covers demand, so they rank nothing.")
    elif row.days > 1 and group["gap_high_pct"].isna().any():
        notes.append(f"{reference} costs nothing on so many of {these_days} that an interval is undefined.")
    elif row.days > 1 and row.weeks == 1:
        notes.append(
            f"These {row.period}s lie in one week, and are taken to be independent. So the intervals are too narrow."
        )
    notes += [
        f"{method} is the mean of {count} training seeds, which its interval covers."
        for method, count in zip(group["method"], group["training_seeds"], strict=True)
        if count > 1
    ]
    return notes


def _oracle_notes(group: pd.DataFrame) -> list[str]:
    """Say where the oracle is less than a proven optimum."""
    row = group.iloc[0]
    notes = []
    if row.days_refuted:
        notes.append(
            f"BOUND REFUTED on {counted(row.days_refuted, row.period)}: a valid schedule lies below the oracle's bound."
        )
    track = TRACKS[row.track]
    reference = "The hindsight reference" if track.forecast_error else "The oracle"
    if row.dynamics_error and row.reference != "best":
        notes.append(f"{reference} plans for the dynamics on file, and meets the same draws. It can lose.")
    elif row.days_unproven:
        above = "an unknown amount" if pd.isna(row.oracle_gap_pct) else f"{row.oracle_gap_pct:.2f} %"
        above = "under 0.01 %" if row.oracle_gap_pct < 0.005 else above
        notes.append(
            f"{reference} is the best known, and not proven: this score has steps. It is {above} above its bound, "
            "which counts no shedding."
            if row.shedding == "relays"
            else f"{reference} is not proven optimal on {counted(row.days_unproven, row.period)}. Its own gap to its "
            f"bound is {above}, so true gaps may be that much larger, and a gap shown may be negative."
        )
        notes += [
            f"New best known: {method} beats {track.reference} on {counted(days, row.period)}."
            for method, days in zip(group["method"], group["days_ahead_of_oracle"], strict=True)
            if days
        ]
    return notes


def _counts_note(group: pd.DataFrame) -> str:
    """Say what the counts are, since the title speaks of means."""
    row = group.iloc[0]
    repeats = {"seed": row.seeds, "price": len(TRACKS[row.track].price_factors)}
    averaged = " and ".join(counted(count, noun) for noun, count in repeats.items() if count > 1)
    totals = f"Counts are totals over {counted(row.days, row.period)}"
    return f"{totals}, averaged over {averaged}." if averaged else f"{totals}."


@dataclass(frozen=True)
class _Number:
    field: str
    style: str

    def __call__(self, row: Any) -> str:
        return "-" if pd.isna(value := getattr(row, self.field)) else format(value, self.style)


@dataclass(frozen=True)
class _Count:
    field: str

    def __call__(self, row: Any) -> str:
        return count_text(getattr(row, self.field))


def _interval(row: Any) -> str:
    known = row.days > 1 and pd.notna(row.gap_low_pct) and pd.notna(row.gap_high_pct)
    return f"{row.gap_low_pct:z.2f} to {row.gap_high_pct:z.2f}" if known else "-"


def _method_columns(group: pd.DataFrame) -> list[Column]:
    """The columns that say what was run."""
    columns = [
        Column("Method", lambda row: shown_method(row.method, row.track)),
        Column("Chooses", lambda row: row.chooses, 8),
    ]
    if group["settings"].any():
        columns.append(Column("Settings", lambda row: row.settings))
    return columns


def _columns(group: pd.DataFrame) -> list[Column]:
    first = group.iloc[0]
    factors = TRACKS[first.track].price_factors
    by_relays = first.shedding == "relays"
    columns = [
        *_method_columns(group),
        Column(_GAP_TITLES[first.reference], _Number("gap_pct", "z.2f")),
        Column("95 % interval", _interval, 3),
        Column("Tie", lambda row: row.ties),
        Column("Margin", _Number("margin_sigmas", ".3g")),
        Column("Unplanned starts", _Count("unplanned_starts"), 1),
        *(Column(f"At {k}x", _Number(f"gap_{k}x_pct", "z.2f"), 1) for k in factors if len(factors) > 1),
        Column("Score EUR", _Number("total_cost_eur", ",.0f"), 5 if len(factors) > 1 else 1),
        Column("Operation EUR", _Number("operation_cost_eur", ",.0f"), 9),
        Column("Penalty EUR", _Number("penalty_eur", ",.0f")),
        Column("UFLS MW", _Number("simulated_ufls_mw", ".1f"), 10 if by_relays else 2),
        Column("Avoidable MW", _Number("avoidable_ufls_mw", ".1f"), 11),
        Column("Relays MW", _Number("relay_shed_mw", ".1f"), 0 if by_relays else 10),
        Column("Lowest Hz", _Number("lowest_frequency_hz", ".2f"), 2),
        Column("Highest Hz", _Number("highest_frequency_hz", ".2f"), 1),
        Column("Blackouts", _Count("blackouts"), 0 if by_relays else 4),
        Column("No inertia h", _Count("hours_without_inertia"), 1),
        Column("Violations", _Count("violations"), 0 if group["violations"].any() else 7),
        Column("Failed", _Count("failed")),
        Column("MIP gap %", _Number("mip_gap_pct", ".2f"), 12),
        Column("Time s", _Number("solve_time_s", ".2f"), 6),
    ]
    is_shown = {
        "Tie": group["ties"].any(),
        "Margin": group["margin_sigmas"].notna().any(),
        "Unplanned starts": group["unplanned_starts"].notna().any(),
        "No inertia h": group["hours_without_inertia"].any(),
        "MIP gap %": group["mip_gap_pct"].notna().any(),
    }
    return [column for column in columns if is_shown.get(column.title, True)]


_MOST_ISLANDS = 8
# In characters: where the title or label of a panel wraps.
_PANEL_WIDTH = 42


def _on_the_same_days(results: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The boards of the days that can be served at every value. Else a dear day that drops out would look a saving."""
    lost = {day for rows in by_board(results) if not rows["servable"].all() for day in rows["scenario"]}
    period = period_of(results)
    if (kept := results[~results["scenario"].isin(lost)]).empty:
        note = f"No {period} can be served at every value, so penalties count."
        return rank(results.assign(oracle_status=None)), note
    return rank(kept), f"Left out: {counted(len(lost), period)} that cannot be served at some value." if lost else ""


def sweep_figure(results: pd.DataFrame) -> Any:
    """Each method's score and gap against the swept value: a row of panels for each system and rule."""
    from fcuc_bench.io import plots

    figures, note = _on_the_same_days(results)
    key, track, labels = figures["sweep"].iloc[0], figures["track"].iloc[0], list(figures["value"].unique())
    numbers = pd.to_numeric(pd.Series(labels, labels), errors="coerce")
    numeric = bool(numbers.notna().all())
    figures = figures.assign(x=figures["value"].map(numbers if numeric else labels.index)).sort_values(
        "x", kind="stable"
    )
    # A sweep of the rule itself has one curve across both.
    rule = figures["shedding"].map(RULE_TITLES) if key != "shedding" else ""
    groups = list(figures.groupby(figures["system"] + rule, sort=False))
    if len(groups) > _MOST_ISLANDS:
        groups, note = (
            groups[:_MOST_ISLANDS],
            f"{note} Only the first {_MOST_ISLANDS} of {len(groups)} systems are drawn.",
        )
    methods = list(figures["method"].unique())
    legend_in = plots.text_width_in([shown_method(method, track) for method in methods], 8)
    figure = plots.new_figure(8.2 + max(legend_in, 1.3), 3.5 * len(groups))
    for (title, own), (scores, gaps) in zip(groups, figure.subplots(len(groups), 2, squeeze=False), strict=True):
        lines = []
        for method, rows in own.groupby("method", sort=False):
            look = plots.method_look(str(method), methods.index(method))
            scores.plot(rows["x"], rows["total_cost_eur"], **look)
            (line,) = gaps.plot(rows["x"], rows["gap_pct"], **look)
            lines.append((line, shown_method(str(method), track)))
            gaps.vlines(rows["x"], rows["gap_low_pct"], rows["gap_high_pct"], color=look["color"], alpha=0.5)
        scores.set(ylabel=f"Score (EUR a {own['period'].iloc[0]})", title=textwrap.fill(str(title), _PANEL_WIDTH))
        scores.yaxis.set_major_formatter("{x:,.0f}")
        gaps.set(ylabel=textwrap.fill(f"Gap to {reference_name(own)} (%)", _PANEL_WIDTH), title="With 95 % intervals")
        gaps.legend(*zip(*lines, strict=True), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
        for axes in (scores, gaps):
            axes.set_xlabel(textwrap.fill(key, _PANEL_WIDTH))
            axes.grid(alpha=0.25)
            axes.locator_params("x", nbins=5)
            if not numeric:
                axes.set_xticks(range(len(labels)), labels)
    if note:
        figure.supxlabel(textwrap.fill(note.strip(), 140), fontsize=8)
    return figure
