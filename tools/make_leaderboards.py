"""Run the built-in methods on each island's test days, and put the tables in docs/leaderboards.md.

    python tools/make_leaderboards.py [BOARD ...] [--out DIR] [--jobs N]

It resumes, as `fcuc bench` does. A table takes the place of what lies between its two marks in the page.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import fcuc_bench as fb
from fcuc_bench.support.files import write_atomically

PAGE = Path(__file__).resolve().parents[1] / "docs" / "leaderboards.md"
LARGE = "lanzarote-fuerteventura"
_ANYWHERE = (
    "oracle commit-oracle no-reserve standard tobit tobit-headroom preventive preventive-logistic priority-list random"
)
_SMALL = f"{_ANYWHERE} tobit-certified analytical preventive-analytical corrective-analytical"
_POLICIES = "stochastic mpc greedy priority-list random"
_PLANS = "stochastic oracle no-reserve standard tobit tobit-headroom"
_STORES = (
    "oracle commit-oracle no-reserve standard tobit tobit-certified tobit-headroom preventive priority-list random"
)
BOARDS: dict[str, tuple[str, dict[str, Any]]] = {
    "la-palma.trade-off": (f"{_SMALL} tobit-refit corrective-tree ppo", {}),
    "la-palma.hourly": (f"{_POLICIES} ppo", {}),
    "la-palma.two-stage": (_PLANS, {}),
    "el-hierro.trade-off": (_SMALL, {}),
    "el-hierro.hourly": (_POLICIES, {}),
    "el-hierro.two-stage": (_PLANS, {}),
    "la-gomera.trade-off": (_SMALL, {}),
    "la-gomera.hourly": (_POLICIES, {}),
    "la-gomera.two-stage": (_PLANS, {}),
    f"{LARGE}.day-ahead": (_ANYWHERE, {"time_limit": 10}),
    f"{LARGE}.hourly": (_POLICIES, {"time_limit": 12, "seeds": [0]}),
    f"{LARGE}.two-stage": ("stochastic oracle standard tobit-headroom", {"time_limit": 4}),
    "la-palma-ultracap.trade-off": (_STORES, {}),
    "la-palma-ultracap.hourly": (_POLICIES, {"seeds": [0]}),
    "la-palma-battery.trade-off": (_STORES, {"time_limit": 10}),
    "la-palma-battery.hourly": (_POLICIES, {"time_limit": 12, "seeds": [0]}),
    "la-palma-battery.two-stage": ("stochastic oracle tobit tobit-headroom", {"time_limit": 6}),
    "la-palma-weeks.hourly": (_POLICIES, {"time_limit": 12, "seeds": [0]}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("boards", nargs="*", default=list(BOARDS), help="such as la-palma.trade-off; all by default")
    parser.add_argument("--out", type=Path, default=Path("fcuc-leaderboards"))
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    for name in args.boards:
        (methods, options), (suite, track) = BOARDS[name], name.split(".")
        run = fb.bench(methods.split(), suite, track=track, out=args.out / name, jobs=args.jobs, **options)
        print(table := (run.folder / "leaderboard.md").read_text(encoding="utf-8"), flush=True)
        marks = re.escape(f"<!-- {name} -->\n"), re.escape("<!-- end -->")
        before, opening, closing, after = re.split(
            "({}).*?({})".format(*marks), PAGE.read_text(encoding="utf-8"), flags=re.DOTALL
        )
        write_atomically(PAGE, f"{before}{opening}\n{table}\n{closing}{after}")


if __name__ == "__main__":
    main()
