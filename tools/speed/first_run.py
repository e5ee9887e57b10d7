"""The wait on a first run, with nothing compiled: python -m tools.speed.first_run [FOLDER]

With the folder of another checkout, the two take turns.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fcuc_bench.io.writing import markdown_table

_STEP = "import gymnasium, fcuc_bench; env = gymnasium.make('fcuc_bench/Fleet-v0'{}); env.reset(seed=0); env.step(0)"
WORK = {
    "fcuc solve": ["-m", "fcuc_bench", "solve", "la-palma/day-200"],
    "A step of Fleet-v0 on La Palma": ["-c", _STEP.format(", suite='la-palma'")],
    "The same on its 512 generated islands": ["-c", _STEP.format("")],
}


def python_s(root: Path, *arguments: str, **more_env: str) -> float:
    """The wall time of Python with these arguments, on that checkout's package."""
    env = os.environ | {"PYTHONPATH": str(root.resolve())} | more_env
    started = time.perf_counter()
    subprocess.run([sys.executable, "-P", *arguments], env=env, check=True, capture_output=True)
    return time.perf_counter() - started


def cold_s(root: Path, arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return python_s(root, *arguments, NUMBA_CACHE_DIR=cache)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="*", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    roots, rows = [Path(__file__).parents[2], *args.folder], []
    for name, arguments in WORK.items():
        times_s = np.array([[cold_s(root, arguments) for root in roots] for _ in range(args.rounds)])
        ratios = np.median(times_s[:, 1:] / times_s[:, :1], axis=0)
        rows.append([name, f"{np.median(times_s[:, 0]):.1f}", *(f"{ratio:.2f}" for ratio in ratios)])
    print(markdown_table(["Work", "Seconds", *(f"{root.name} over this" for root in roots[1:])], rows))


if __name__ == "__main__":
    main()
