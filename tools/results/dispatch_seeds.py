"""Several trainings of `ppo-dispatch` on La Palma's test days under the relays, beside the agent and the controls.

python -m tools.results.dispatch_seeds WEIGHTS.npz [WEIGHTS.npz ...]
"""

import argparse
import tempfile
from typing import cast

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import count_text
from fcuc_bench.benchmark.leaderboard import by_board, estimate_gap
from fcuc_bench.io.writing import markdown_table
from tools.results.pages import put_in_page

POOLED = "ppo-dispatch, all seeds"
OTHERS = "commit-oracle", "ppo-fleet", "discounted", "first-candidate"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="+")
    methods = {POOLED: parser.parse_args().weights, **{name: name for name in OTHERS}}
    with tempfile.TemporaryDirectory() as out:
        run = fb.bench(methods, "la-palma", shedding="relays", out=out)
    (results,) = by_board(run.results)
    rows = []
    for entry in run.leaderboard.itertuples():
        method = str(entry.method)
        behind = ""
        if method != POOLED:
            comparison = fb.compare(run, method, POOLED)
            behind = f"{comparison.difference_pct:.2f} ({comparison.low_pct:.2f} to {comparison.high_pct:.2f})"
        interval = f"{entry.gap_low_pct:.2f} to {entry.gap_high_pct:.2f}"
        counts = [count_text(cast(float, count)) for count in (entry.blackouts, entry.violations)]
        rows.append([method, f"{entry.gap_pct:.2f}", interval, behind, *counts])
    header = ["Method", "Gap %", "95 % interval", "Points behind ppo-dispatch", "Blackouts", "Violations"]
    seeds_pct = ", ".join(f"{pct:.2f}" for pct in estimate_gap(results[results["method"] == POOLED]).by_seed_pct)
    text = f"{markdown_table(header, rows)}\nThe seeds' own gaps are {seeds_pct} %.\n\n"
    print(text)
    put_in_page("dispatch-seeds", text)


if __name__ == "__main__":
    main()
