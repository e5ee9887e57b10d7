"""Score a finished run again from the schedules and scenarios that it kept."""

import math
from pathlib import Path

from fcuc_bench.benchmark.folder import RunFolder
from fcuc_bench.benchmark.rows import RULES_VERSION, SCORE_COLUMNS, score_fields
from fcuc_bench.support.progress import Progress, silent

_TOLERANCE = 0.01
# A row with no count of blackouts got these from a simulator with no protection, in which frequency could run away.
_UNPROTECTED = "relay_shed_mw", "lowest_frequency_hz", "highest_frequency_hz"
CORRECTED = " (corrected by the generators' protection; no part of the score)"


def rescore(path: Path, progress: Progress = silent) -> tuple[int, list[str]]:
    """The number of rows, and a line for each figure that now comes out differently. Changes nothing."""
    folder, differences = RunFolder(path), []
    rows = folder.rows()
    for done, row in enumerate(rows, 1):
        again = score_fields(*folder.day_of(row), row.get("dynamics_error", 0.0), row["seed"])
        for column in (column for column in (*SCORE_COLUMNS, "highest_frequency_hz", "blackouts") if column in row):
            if not math.isclose(again[column] or 0, row[column] or 0, abs_tol=_TOLERANCE):
                place = f"{row['method']} on {row['scenario']}, seed {row['seed']}"
                place += f", {row['price_factor']}x" if row.get("price_factor", 1) != 1 else ""
                place += f", {row['sweep']} = {row['value']}" if row.get("sweep") else ""
                why = CORRECTED * (column in _UNPROTECTED and "blackouts" not in row)
                if not why and (version := row.get("rules_version", 1)) < RULES_VERSION:
                    why = f" (the row is from version {version} of the rules, and this is version {RULES_VERSION})"
                differences.append(f"{place}: {column} was {row[column]}, and is now {again[column]}{why}")
        progress("Scoring", done, len(rows))
    return len(rows), differences
