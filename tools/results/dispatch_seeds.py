"""Several trainings of `ppo-dispatch` on La Palma's test days under the relays, beside the agent and the controls.

python -m tools.results.dispatch_seeds WEIGHTS.npz [WEIGHTS.npz ...]
"""

import argparse
import tempfile
from typing import cast

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import count_text
from fcuc_bench.benchmark.leaderboard import by_board, estimate_of
from fcuc_bench.io.writing import markdown_table
from tools.results.make_leaderboards import put_in_page

POOLED = "ppo-dispatch, all seeds"
OTHERS = "commit-oracle", "ppo-fleet", "discounted", "first-candidate"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="+")
    methods = {POOLED: parser.parse_args().weights, **{name: name for name in OTHERS}}
    with tempfile.TemporaryDirectory() as out:
        run = fb.bench(methods, "la-palma", shedding="relays", out=out)
    (results,), rows = by_board(run.results), []
    for own in run.leaderboard.itertuples():
        ahead = fb.compare(run, str(own.method), POOLED)
        behind = f"{ahead.difference_pct:.2f} ({ahead.low_pct:.2f} to {ahead.high_pct:.2f})"
        behind *= str(own.method) != POOLED
        interval = f"{own.gap_low_pct:.2f} to {own.gap_high_pct:.2f}"
        rows.append(
            [
                str(own.method),
                f"{own.gap_pct:.2f}",
                interval,
                behind,
                count_text(cast(float, own.blackouts)),
                count_text(cast(float, own.violations)),
            ]
        )
    header = ["Method", "Gap %", "95 % interval", "Points behind ppo-dispatch", "Blackouts", "Violations"]
    seeds_pct = ", ".join(f"{pct:.2f}" for pct in estimate_of(results[results["method"] == POOLED]).by_seed_pct)
    print(text := f"{markdown_table(header, rows)}\nThe seeds' own gaps are {seeds_pct} %.\n\n")
    put_in_page("dispatch-seeds", text)


if __name__ == "__main__":
    main()
