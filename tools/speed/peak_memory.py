"""The most memory that this process has held."""

import math
import sys


def peak_mb() -> float:
    """NaN on Windows, which has no `resource`. macOS counts bytes, and Linux kilobytes."""
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
