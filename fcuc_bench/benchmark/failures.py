"""Tell the user why a run's methods failed."""

import logging

import pandas as pd

from fcuc_bench.baselines.solution import HAS_VIOLATIONS

# Not a warning, which a user's filter could turn into an error that loses the run's result.
LOG = logging.getLogger("fcuc_bench.bench")
_LISTED = 10


def causes_of_failure(results: pd.DataFrame) -> list[str]:
    """A line for each method and cause. Violations are worth one only if more is known than that there are some."""
    explained = (results["violations"] > 0) & (results["message"] != HAS_VIOLATIONS)
    failed = results[results["schedule_file"].isna() | explained].drop_duplicates(["method", "scenario"])
    causes, lines = list(failed.groupby(["method", "status", "message"], sort=False)["scenario"]), []
    for (method, status, message), days in causes[:_LISTED]:
        more = f" and {len(days) - 1} more" if len(days) > 1 else ""
        lines.append(f"{method} on {days.iloc[0]}{more} ({status}): {str(message).partition(chr(10))[0]}")
    if len(causes) > _LISTED:
        lines.append(f"... and {len(causes) - _LISTED} more causes of failure; results.csv has all.")
    return lines
