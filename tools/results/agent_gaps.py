"""Gaps to commit-oracle on the test days with known data: for trained weights, and for the two simple policies.

    python -m tools.results.agent_gaps WEIGHTS.npz [WEIGHTS.npz ...]

Generated islands are grouped by their size, and their costs count per MW of peak demand.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import fcuc_bench as fb
from fcuc_bench.scenarios.systems import ISLANDS


def gaps_pct(suite: str, weights: list[Path]) -> pd.DataFrame:
    """Return each method's gap to commit-oracle on a suite, by system, with the numbers of violations and days."""
    methods = {str(path): str(path) for path in weights} | {
        name: name for name in ("greedy", "priority-list", "commit-oracle")
    }
    with tempfile.TemporaryDirectory() as out:
        board = fb.bench(methods, suite, out=out, jobs=2).leaderboard
    table = 100 + board.pivot(index="system", columns="method", values="gap_pct")[list(methods)]
    table = 100 * table.div(table.pop("commit-oracle"), axis=0) - 100
    return table.assign(
        violations=board.groupby("system")["violations"].sum(), days=board.groupby("system")["days"].max()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="+", type=Path)
    paths = parser.parse_args().weights
    print(pd.concat(gaps_pct(suite, paths) for suite in (*ISLANDS, "generated")).round(2).to_string())
