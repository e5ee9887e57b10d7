"""What the speed tools share: measuring memory, and starting Python on another checkout's package."""

import math
import os
import sys
from pathlib import Path

THIS_CHECKOUT = Path(__file__).resolve().parents[2]
# -P keeps the working folder off the path, where its package would hide the one that PYTHONPATH names.
PYTHON = (sys.executable, "-P")


def checkout_environment(checkout: Path) -> dict[str, str]:
    """Return the environment variables with which `PYTHON` imports fcuc_bench from this checkout."""
    return os.environ | {"PYTHONPATH": str(checkout.resolve())}


def peak_memory_mb() -> float:
    """Return the most memory that this process has held, or NaN on Windows, which has no `resource` module."""
    if sys.platform == "win32":
        return math.nan
    import resource

    # macOS counts bytes, and Linux kilobytes.
    units_per_mb = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mb
