"""One HTML page that needs no other file, no network and no script."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from fcuc_bench import plots
from fcuc_bench.benchmark import export
from fcuc_bench.benchmark.folder import RunFolder, as_frame
from fcuc_bench.benchmark.leaderboard import rank
from fcuc_bench.benchmark.rows import Row
from fcuc_bench.errors import unknown_name
from fcuc_bench.progress import Progress, silent
from fcuc_bench.report.figures import day_figure, summary_figure
from fcuc_bench.storage import write_atomically

MAX_DAY_FIGURES = 400
_DAY_DPI = 90


def write_report(path: Path, scenarios: Sequence[str] | None = None, progress: Progress = silent) -> Path:
    """Write DIR/report.html and DIR/figures. Each day is drawn for the run's first seed."""
    folder = RunFolder(path)
    manifest, rows = folder.manifest(), folder.rows()
    days = list(dict.fromkeys(row["scenario"] for row in rows))
    for name in set(scenarios or ()) - set(days):
        raise unknown_name("scenario in this run", name, days)
    drawn = list(scenarios or days)[: max(MAX_DAY_FIGURES // len(manifest["methods"]), 1)]
    shown = [row for row in rows if row["scenario"] in drawn and row["seed"] == manifest["seeds"][0]]
    by_day: dict[str, list[dict[str, Any]]] = {name: [] for name in drawn}
    stems: set[str] = set()

    def stem(*names: str) -> Path:
        """A file name that is safe everywhere, whatever the user's names hold."""
        base = "_".join(re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:60] for name in names)
        stems.add(unique := base if base not in stems else f"{base}_{len(stems)}")
        return path / "figures" / unique

    with plots.style():
        boards = [
            (
                board,
                _inline(plots.save(summary_figure(board.figures), stem("summary", board.figures["system"].iloc[0]))),
            )
            for board in export.boards(rank(as_frame(rows)))
        ]
        for done, row in enumerate(shown, 1):
            by_day[row["scenario"]].append(row | _drawn(folder, row, stem("day", row["scenario"], row["method"])))
            progress("Drawing days", done, len(shown))
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = templates.get_template("page.html.j2").render(
        run=manifest, header=export.HEADER, boards=boards, days=by_day, left_out=len(days) - len(drawn)
    )
    write_atomically(path / "report.html", page)
    return path / "report.html"


def _drawn(folder: RunFolder, row: Row, stem: Path) -> dict[str, Any]:
    scenario, schedule_mw = folder.day_of(row)
    image = None if schedule_mw is None else _inline(plots.save(day_figure(scenario, schedule_mw), stem, _DAY_DPI))
    return {"image": image, "origin": scenario.origin}


def _inline(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
