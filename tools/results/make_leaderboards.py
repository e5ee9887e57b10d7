"""Run the built-in methods on each island's test days, and put the tables in docs/results: make leaderboards

    python -m tools.results.make_leaderboards [BOARD ...] [--out DIR] [--jobs N]

It resumes, as `fcuc bench` does.
The columns go to docs/results/tables/BOARD.csv, and the main ones between the board's two marks in its page.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fcuc_bench as fb
from fcuc_bench._util.files import write_atomically
from fcuc_bench.baselines.oracles.references import ORACLES
from fcuc_bench.benchmark.boards import TEXT_TITLES, Board, boards
from fcuc_bench.io.writing import escape_markdown, markdown_table
from fcuc_bench.studies.report.page import write_report
from tools.results.pages import IMAGES, RESULTS, put_in_page

LARGE = "lanzarote-fuerteventura"
_PICTURED = "la-palma.trade-off"
_ONLY_IN_CSV = ["Board", "Operation EUR", "Penalty EUR", "Avoidable MW", "MIP gap %"]
# These have no bearing on a board that ranks by optimal UFLS.
_OF_RELAYS = ["Relays MW", "Lowest Hz", "Highest Hz", "Blackouts"]
# Wherever an agent stands, so do its two controls.
_AGENT = "ppo-fleet discounted first-candidate"
_SIMPLE = f"{_AGENT} greedy priority-list random"
_STORES = f"oracle commit-oracle no-reserve standard tobit tobit-certified tobit-headroom preventive {_SIMPLE}"
_ANYWHERE = f"oracle commit-oracle no-reserve standard tobit tobit-headroom preventive preventive-logistic {_SIMPLE}"
_SMALL = f"{_ANYWHERE} tobit-certified analytical preventive-analytical preventive-cone corrective-analytical"
_PLANTS = f"oracle relay-steps tobit-headroom standard no-reserve tobit {_SIMPLE}"
_ON_THE_EDGE = "oracle commit-oracle relay-steps corrective-tree tobit-headroom standard no-reserve greedy"
_POLICIES = f"stochastic mpc {_SIMPLE}"
_PLANS = f"stochastic oracle tobit-headroom {_AGENT}"
# For each board, named SUITE.TRACK or SUITE.TRACK.SHEDDING: its methods, and further options of `fb.bench`.
BOARDS: dict[str, tuple[str, dict[str, Any]]] = {
    "la-palma.trade-off": (f"{_SMALL} tobit-refit corrective-tree ppo ppo-dispatch", {}),
    "la-palma.trade-off.relays": (f"{_SMALL} tobit-refit corrective-tree ppo ppo-dispatch relay-steps", {}),
    "la-palma.day-ahead.relays": (f"{_ON_THE_EDGE} {_AGENT} ppo-dispatch", {"sweep": "dynamics_error=0,0.1,0.2"}),
    "la-palma.hourly": (f"{_POLICIES} ppo", {}),
    "la-palma.two-stage": (f"{_PLANS} no-reserve standard tobit", {}),
    "el-hierro.trade-off": (_SMALL, {}),
    "el-hierro.hourly": (_POLICIES, {}),
    "el-hierro.two-stage": (f"{_PLANS} no-reserve standard tobit", {}),
    "la-gomera.trade-off": (_SMALL, {}),
    "la-gomera.two-stage": (f"{_PLANS} no-reserve standard tobit", {}),
    f"{LARGE}.day-ahead": (_ANYWHERE, {"time_limit": 10}),
    f"{LARGE}.day-ahead.relays": (
        f"oracle commit-oracle relay-steps no-reserve standard tobit tobit-headroom {_SIMPLE}",
        {"time_limit": 10},
    ),
    f"{LARGE}.hourly": (_POLICIES, {"time_limit": 12, "seeds": [0]}),
    f"{LARGE}.two-stage": (f"{_PLANS} standard", {"time_limit": 4}),
    "la-palma-ultracap.trade-off": (_STORES, {}),
    "la-palma-battery.trade-off": (_STORES, {"time_limit": 10}),
    "la-palma-battery.two-stage": (f"{_PLANS} tobit", {"time_limit": 6}),
    "la-palma-weeks.hourly": (_POLICIES, {"time_limit": 12, "seeds": [0]}),
    "la-palma-renewable.day-ahead": (f"{_PLANTS} ppo-dispatch", {"time_limit": 6}),
    "el-hierro-hydro.day-ahead": (_PLANTS, {"time_limit": 4}),
    "generated.day-ahead": (f"oracle commit-oracle {_SIMPLE}", {}),
}


def join_boards(run_boards: list[Board]) -> pd.DataFrame:
    """Return the rows of a run's boards as one table of text, with the best of each board first."""
    parts = [
        pd.DataFrame([[board.title, *row] for row in board.cells], columns=["Board", *board.header])
        for board in run_boards
    ]
    rows = pd.concat(parts, ignore_index=True)
    if run_boards[0].ranking["shedding"].iloc[0] == "optimal":
        rows = rows.drop(columns=_OF_RELAYS)
    rows = rows.fillna({"No inertia h": "0", "Settings": "", "Tie": ""}).fillna("-")
    # A stored reference's time is from another run.
    rows.loc[rows["Method"].str.partition(" ")[0].isin(ORACLES), "Time s"] = "-"
    gap_title = run_boards[0].header[run_boards[0].text_columns]
    figures = rows[[gap_title, "Score EUR"]].replace(",", "", regex=True).astype(float)
    rows = rows[sorted(rows, key=lambda title: _column_position(str(title), run_boards))]
    return rows.loc[figures.assign(board=rows["Board"]).sort_values(["board", *figures], kind="stable").index]


def _column_position(title: str, run_boards: list[Board]) -> float:
    """Return a column's mean position in the boards that have it. The added column "Board" comes first."""
    positions = [board.header.index(title) for board in run_boards if title in board.header]
    if positions:
        return float(np.mean(positions))
    return -1 if title == "Board" else 99


def board_as_markdown(rows: pd.DataFrame, board: Board) -> str:
    """Return a board's title, its main columns of `rows` and its footnotes."""
    main_columns = rows[rows["Board"] == board.title].drop(columns=_ONLY_IN_CSV, errors="ignore")
    notes = "".join(f"\n{escape_markdown(note)}\n" for note in board.footnotes)
    text_columns = sum(title in TEXT_TITLES for title in main_columns.columns)
    table = markdown_table(list(main_columns.columns), main_columns.to_numpy().tolist(), text_columns)
    return f"**{escape_markdown(board.title)}**\n\n{table}{notes}\n"


def publish(name: str, run_boards: list[Board]) -> None:
    """Write a run's boards to their CSV file and into their page, and print them."""
    rows = join_boards(run_boards)
    write_atomically(RESULTS / "tables" / f"{name}.csv", rows.to_csv(index=False, lineterminator="\n"))
    run_boards = sorted(run_boards, key=lambda board: ("up-to" not in board.title, board.title))
    tables = "".join(board_as_markdown(rows, board) for board in run_boards)
    print(tables, flush=True)
    put_in_page(name, f"{tables}[More columns](tables/{name}.csv)\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("boards", nargs="*", default=list(BOARDS), help="such as la-palma.trade-off; all by default")
    parser.add_argument("--out", type=Path, default=Path("fcuc-leaderboards"))
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    for name in args.boards:
        methods, options = BOARDS[name]
        suite, track, *shedding = name.split(".")
        options = options | {"shedding": shedding[0] if shedding else None}
        run = fb.bench(methods.split(), suite, track=track, out=args.out / name, jobs=args.jobs, **options)
        publish(name, boards(run.leaderboard))
        if "sweep" in options:
            shutil.copy(run.folder / "sweep.png", IMAGES / f"{name}.png")
        if name == _PICTURED:
            write_report(run.folder, run.results["scenario"][:1].tolist())
            shutil.copy(run.folder / "figures" / f"summary_{suite}.png", IMAGES / f"{suite}.png")


if __name__ == "__main__":
    main()
