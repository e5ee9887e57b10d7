"""How La Palma's ranking under the relays moves with what we assume: python -m tools.results.relay_assumptions [RUN]

It scores the schedules of that board again, at the paper's price. Make the board first:
python -m tools.results.make_leaderboards la-palma.trade-off.relays
"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

import fcuc_bench as fb
from fcuc_bench.benchmark.folder import RunFolder
from fcuc_bench.io.writing import markdown_table
from tools.results.pages import put_in_page

METHODS = [
    "oracle",
    "relay-steps",
    "corrective-tree",
    "tobit-headroom",
    "standard",
    "preventive",
    "no-reserve",
    "tobit",
]
VARIANTS: dict[str, dict[str, Any]] = {
    "As shipped": {},
    **{f"`over_hz` {hz:g}": {"protection": {"over_hz": hz}} for hz in (51.5, 53)},
    **{f"`blackout_factor` {factor}": {"protection": {"blackout_factor": factor}} for factor in (1, 20)},
    **{f"`damping_pu` {damping}": {"damping_pu": damping} for damping in (1, 2)},
    "`governors_close` false": {"governors_close": False},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", type=Path, default=Path("fcuc-leaderboards/la-palma.trade-off.relays"))
    folder = RunFolder(parser.parse_args().run)
    rows = [row for row in folder.rows() if row["price_factor"] == 1 and row["method"] in METHODS]
    planned = [folder.day_and_schedule(row) for row in rows]
    table = []
    for name, changes in VARIANTS.items():
        system = dataclasses.replace(planned[0][0].system, **changes)
        scores = pd.DataFrame(fb.score(day, schedule_mw, system=system).to_dict() for day, schedule_mw in planned)
        totals = scores.groupby([row["method"] for row in rows])[["total_cost_eur", "blackouts"]].sum().loc[METHODS]
        gaps_pct = 100 * (totals["total_cost_eur"] / totals["total_cost_eur"].min() - 1)
        cells = [
            f"{gap_pct:.1f} ({blackouts})" if blackouts else f"{gap_pct:.1f}"
            for gap_pct, blackouts in zip(gaps_pct, totals["blackouts"], strict=True)
        ]
        table.append([name, *cells])
    text = markdown_table(["Assumed", *METHODS], table).replace("\\`", "`").replace("\\_", "_")
    put_in_page("relay-assumptions", text + "\n")
    print(text)


if __name__ == "__main__":
    main()
