"""The leaderboard as text for people: for the terminal, Markdown, LaTeX and CSV."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fcuc_bench.benchmark.leaderboard import BOARD_COLUMNS
from fcuc_bench.benchmark.tracks import RULE_TITLES, TRACKS
from fcuc_bench.errors import counted
from fcuc_bench.support.files import write_atomically
from fcuc_bench.tables.markup import latex_table, markdown_table, markdown_text
from fcuc_bench.tables.writing import frame_text

TEXT_COLUMNS = 2


class Column(NamedTuple):
    """Where room is short, the columns with the highest `spare` go first."""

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
    def header(self) -> list[str]:
        return [column.title for column in self.columns]

    @property
    def cells(self) -> list[list[str]]:
        return [[column.cell(row) for column in self.columns] for row in self.figures.itertuples()]


def boards(leaderboard: pd.DataFrame) -> list[Board]:
    groups = (group for _, group in leaderboard.groupby(list(BOARD_COLUMNS), sort=False))
    return [Board(_title(group.iloc[0]), _notes(group), _columns(group), group) for group in groups]


def side_by_side(leaderboard: pd.DataFrame) -> list[Board]:
    """Where a run has both shedding rules, each method's figures under each. The two gaps are to different oracles."""
    ideal, real = (leaderboard[leaderboard["shedding"] == rule] for rule in ("optimal", "relays"))
    both = real.merge(ideal, on=["track", "system", "servable", "method"], suffixes=("", "_ideal"))
    columns = [
        Column("Method", lambda row: row.method),
        Column("Chooses", lambda row: row.chooses, 1),
        Column("Paper's rule: gap %", _number("gap_pct_ideal", "z.2f")),
        Column("Optimal UFLS MW", _number("simulated_ufls_mw_ideal", ".1f")),
        Column("Relays: gap %", _number("gap_pct", "z.2f")),
        Column("Customers' MW", _number("relay_shed_mw", ".1f")),
        Column("Blackouts", _number("blackouts", ".0f")),
    ]
    note = "The paper's rule charges for the least that could be shed. Real relays wait, and then cut whole feeders."
    return [
        Board(f"{system}, {TRACKS[str(track)].title}: both shedding rules side by side", [note], columns, group)
        for (track, system), group in both[both["servable"]].groupby(["track", "system"], sort=False)
    ]


def write_leaderboard(folder: Path, leaderboard: pd.DataFrame) -> None:
    write_atomically(folder / "leaderboard.csv", frame_text(leaderboard))
    markdown, latex = [], []
    labels: set[str] = set()
    for board in (*boards(leaderboard), *side_by_side(leaderboard)):
        notes = "".join(f"\n{markdown_text(note)}\n" for note in board.notes)
        markdown.append(
            f"**{markdown_text(board.title)}**\n\n{markdown_table(board.header, board.cells, TEXT_COLUMNS)}{notes}"
        )
        system, track, shedding = board.figures[["system", "track", "shedding"]].iloc[0]
        label = re.sub(r"[^a-z0-9]+", "-", f"{system} {track}{RULE_TITLES[shedding]}".lower()).strip("-")
        labels.add(label := f"{label}-{len(labels) + 1}" if label in labels else label)
        caption = " ".join([f"{board.title}.", *board.notes])
        latex.append(latex_table(caption, f"tab:{label}", board.header, board.cells, TEXT_COLUMNS))
    write_atomically(folder / "leaderboard.md", "\n".join(markdown))
    write_atomically(folder / "leaderboard.tex", "\n".join(latex))


def _title(row: Any) -> str:
    seeds = f" and {row.seeds} seeds" if row.seeds > 1 else ""
    track = f"{TRACKS[row.track].title}{' and trips' * bool(row.trips)}{RULE_TITLES[row.shedding]}"
    title = f"{row.system}, {track}: means over {counted(row.days, 'day')}{seeds}"
    if (episodes := getattr(row, "episodes", None)) and episodes < row.days * row.seeds:
        title += f" ({episodes} of their {row.days * row.seeds} pairs)"
    if not row.servable:
        title += " on which no schedule is valid (the gap is to the best method)"
    elif row.days_without_oracle:
        title += f" (on {row.days_without_oracle} with no oracle score, the gap is to the best method)"
    return title


def _notes(group: pd.DataFrame) -> list[str]:
    row, notes = group.iloc[0], []
    if row.days_refuted:
        notes.append(
            f"BOUND REFUTED on {counted(row.days_refuted, 'day')}: a valid schedule lies below the oracle's bound."
        )
    if row.days_unproven:
        above = "an unknown amount" if pd.isna(row.oracle_gap_pct) else f"{row.oracle_gap_pct:.2f} %"
        above = "under 0.01 %" if row.oracle_gap_pct < 0.005 else above
        notes.append(
            f"The oracle is the best known, and not proven: this score has steps. It is {above} above its bound, which "
            "counts no shedding."
            if row.shedding == "relays"
            else f"The oracle is not proven optimal on {counted(row.days_unproven, 'day')}. Its own gap to its bound "
            f"is {above}, so true gaps may be that much larger, and a gap shown may be negative."
        )
        notes += [
            f"New best known: {method} beats the oracle on {counted(days, 'day')}."
            for method, days in zip(group["method"], group["days_ahead_of_oracle"], strict=True)
            if days
        ]
    if blind := list(group.loc[group["ignores_events"], "method"]):
        notes.append(f"These plan for the units' own outages alone, and ignore all other events: {', '.join(blind)}.")
    if row.shedding == "optimal" and group["hours_without_inertia"].any():
        notes.append(
            "In the hours with no inertia no machine is online. No grid could run so, but this rule allows it."
        )
    if group["gap_pct"].isna().any():
        notes.append("The oracle costs nothing on these days, so a gap in % is undefined. Compare the scores.")
    elif not group["total_cost_eur"].round(2).any():
        notes.append("No method costs anything on these days, as when wind covers demand, so they rank nothing.")
    elif row.days > 1 and group["gap_high_pct"].isna().any():
        notes.append("The oracle costs nothing on so many of these days that an interval is undefined.")
    return notes


def _number(field: str, style: str) -> Callable[[Any], str]:
    return lambda row: "-" if pd.isna(value := getattr(row, field)) else format(value, style)


def _interval(row: Any) -> str:
    known = row.days > 1 and pd.notna(row.gap_low_pct) and pd.notna(row.gap_high_pct)
    return f"{row.gap_low_pct:z.2f} to {row.gap_high_pct:z.2f}" if known else "-"


def _columns(group: pd.DataFrame) -> list[Column]:
    factors = TRACKS[group["track"].iloc[0]].price_factors
    by_relays, weightless = group["shedding"].iloc[0] == "relays", group["hours_without_inertia"].any()
    return [
        Column("Method", lambda row: row.method),
        Column("Chooses", lambda row: row.chooses, 8),
        Column("Gap %", _number("gap_pct", "z.2f")),
        Column("95 % interval", _interval, 3),
        *(Column(f"At {k}x", _number(f"gap_{k}x_pct", "z.2f"), 1) for k in factors if len(factors) > 1),
        Column("Score EUR", _number("total_cost_eur", ",.0f"), 5 if len(factors) > 1 else 1),
        Column("Operation EUR", _number("operation_cost_eur", ",.0f"), 9),
        Column("Penalty EUR", _number("penalty_eur", ",.0f")),
        Column("UFLS MW", _number("simulated_ufls_mw", ".1f"), 10 if by_relays else 2),
        Column("Avoidable MW", _number("avoidable_ufls_mw", ".1f"), 11),
        Column("Relays MW", _number("relay_shed_mw", ".1f"), 0 if by_relays else 10),
        Column("Lowest Hz", _number("lowest_frequency_hz", ".2f"), 2),
        Column("Highest Hz", _number("highest_frequency_hz", ".2f"), 1),
        Column("Blackouts", _number("blackouts", ".0f"), 0 if by_relays else 4),
        *[Column("No inertia h", _number("hours_without_inertia", ".0f"), 1)] * bool(weightless),
        Column("Violations", _number("violations", "d"), 0 if group["violations"].any() else 7),
        Column("Failed", _number("failed", "d")),
        Column("Time s", _number("solve_time_s", ".2f"), 6),
    ]
