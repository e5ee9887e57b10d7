"""Tune the built-in islands' relays, and put the tables in docs/results/tuning.md. Run `fcuc import paper` first.

python -m tools.results.tuned_relays [STUDY ...] [--out DIR]
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

import fcuc_bench as fb
from fcuc_bench.io.writing import escape_markdown, markdown_table
from fcuc_bench.studies.relay_tuning.report import text_table
from tools.results.pages import IMAGES, put_in_page

_WITH_PLANTS = {"methods": ["standard"], "days": 14, "time_limit": 1.0, "effort": 0.2}
# For each study: its suite, its options, and the tables to show.
STUDIES: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    "la-palma": ("la-palma", {"also": "paper"}, ("results", "settings")),
    "la-palma-renewable": ("la-palma-renewable", _WITH_PLANTS, ("results",)),
    "el-hierro-hydro": ("el-hierro-hydro", _WITH_PLANTS, ("results",)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--out", type=Path, default=Path("fcuc-leaderboards"))
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    for name in args.studies:
        suite, options, tables = STUDIES[name]
        study = fb.tune_relays(suite, out=args.out / f"tuned.{name}", jobs=args.jobs, **options)
        contents = [text_table(study, table_name) for table_name in tables]
        parts = [markdown_table(*content, text_columns=2) for content in contents if content]
        parts += [f"{escape_markdown(note)}\n" for note in study.notes]
        text = "\n".join(parts)
        print(text, flush=True)
        put_in_page(f"tuned.{name}", f"{text}\n")
        if name == "la-palma":
            shutil.copy(study.folder / "figures" / "shed.png", IMAGES / "tuned-relays.png")


if __name__ == "__main__":
    main()
