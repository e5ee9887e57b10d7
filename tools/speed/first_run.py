"""Time a first run, in which no kernel has been compiled yet.

    python -m tools.speed.first_run [FOLDER ...]

Each FOLDER is another checkout. The checkouts take turns, so that a busy moment slows all alike.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from fcuc_bench.io.writing import markdown_table
from tools.speed.timing import PYTHON, THIS_CHECKOUT, checkout_environment

_STEP = "import gymnasium, fcuc_bench; env = gymnasium.make('fcuc_bench/Fleet-v0'{}); env.reset(seed=0); env.step(0)"
# Python's arguments for each piece of work.
WORK = {
    "fcuc solve": ["-m", "fcuc_bench", "solve", "la-palma/day-200"],
    "A step of Fleet-v0 on La Palma": ["-c", _STEP.format(", suite='la-palma'")],
    "The same on its 512 generated islands": ["-c", _STEP.format("")],
}


def first_run_s(checkout: Path, arguments: list[str]) -> float:
    """Return the wall time of Python with these arguments, on the checkout's package and with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = checkout_environment(checkout) | {"NUMBA_CACHE_DIR": cache}
        started = time.perf_counter()
        subprocess.run([*PYTHON, *arguments], env=environment, check=True, capture_output=True)
        return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="*", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    checkouts = [THIS_CHECKOUT, *args.folder]
    rows = []
    for name, arguments in WORK.items():
        times_s = np.array([[first_run_s(checkout, arguments) for checkout in checkouts] for _ in range(args.rounds)])
        ratios = np.median(times_s[:, 1:] / times_s[:, :1], axis=0)
        rows.append([name, f"{np.median(times_s[:, 0]):.1f}", *(f"{ratio:.2f}" for ratio in ratios)])
    print(markdown_table(["Work", "Seconds", *(f"{folder.name} over this" for folder in args.folder)], rows))


if __name__ == "__main__":
    main()
