"""The leaderboard as text for people: for the terminal, Markdown, LaTeX and CSV."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fcuc_bench.benchmark.leaderboard import BOARD_COLUMNS
from fcuc_bench.benchmark.tracks import TITLES
from fcuc_bench.storage import write_atomically
from fcuc_bench.tables.markup import latex_table, markdown_table, markdown_text
from fcuc_bench.tables.writing import csv_text

HEADER = (
    "Method",
    "Chooses",
    "Gap %",
    "95 % interval",
    "Score EUR",
    "Operation EUR",
    "UFLS MW",
    "Avoidable MW",
    "Relays MW",
    "Lowest Hz",
    "Violations",
    "Failed",
    "Time s",
)
TEXT_COLUMNS = 2


class Board(NamedTuple):
    """One track on one system. `figures` has the numbers behind the `cells`."""

    title: str
    cells: list[list[str]]
    figures: pd.DataFrame


def boards(leaderboard: pd.DataFrame) -> list[Board]:
    groups = leaderboard.groupby(list(BOARD_COLUMNS), sort=False)
    return [Board(_title(group.iloc[0]), [_cells(row) for row in group.itertuples()], group) for _, group in groups]


def write_leaderboard(folder: Path, leaderboard: pd.DataFrame) -> None:
    plain = leaderboard.astype(object).where(leaderboard.notna(), None)
    write_atomically(folder / "leaderboard.csv", csv_text(plain.columns, plain.itertuples(index=False)))
    tables = boards(leaderboard)
    markdown = (f"**{markdown_text(t.title)}**\n\n{markdown_table(HEADER, t.cells, TEXT_COLUMNS)}" for t in tables)
    write_atomically(folder / "leaderboard.md", "\n".join(markdown))
    write_atomically(
        folder / "leaderboard.tex", "\n".join(latex_table(t.title, HEADER, t.cells, TEXT_COLUMNS) for t in tables)
    )


def _title(row: Any) -> str:
    days = f"{row.days} days" if row.days > 1 else "1 day"
    seeds = f" and {row.seeds} seeds" if row.seeds > 1 else ""
    title = f"{row.system}, {TITLES[row.track]}: means over {days}{seeds}"
    if not row.servable:
        title += " on which no schedule is valid (the gap is to the best method)"
    elif row.days_without_oracle:
        title += f" (on {row.days_without_oracle} with no oracle score, the gap is to the best method)"
    return title


def _cells(row: Any) -> list[str]:
    return [
        row.method,
        row.chooses,
        f"{row.gap_pct:z.2f}",
        f"{row.gap_low_pct:z.2f} to {row.gap_high_pct:z.2f}" if row.days > 1 else "-",
        *(f"{eur:,.0f}" for eur in (row.total_cost_eur, row.operation_cost_eur)),
        *(f"{mw:.1f}" for mw in (row.simulated_ufls_mw, row.avoidable_ufls_mw, row.relay_shed_mw)),
        "-" if pd.isna(row.lowest_frequency_hz) else f"{row.lowest_frequency_hz:.2f}",
        str(row.violations),
        str(row.failed),
        f"{row.solve_time_s:.2f}",
    ]
