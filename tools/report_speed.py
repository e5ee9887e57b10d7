"""The time of `fcuc report` beside another checkout's, on the same runs: python tools/report_speed.py FOLDER"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from first_run import python_s

ROUNDS = 3
RUNS = {"four days": ["--suite", "quick"], "28 days": ["--suite", "la-palma", "--methods", "oracle,standard"]}


def fcuc_s(root: Path, *arguments: str) -> float:
    return python_s(root, "-m", "fcuc_bench", *arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    roots = Path(__file__).parents[1], parser.parse_args().folder
    for name, options in RUNS.items():
        with tempfile.TemporaryDirectory() as run:
            fcuc_s(roots[1], "bench", *options, "--track", "trade-off", "--jobs", "2", "--out", run)
            for root in roots:
                fcuc_s(root, "report", run, "--scenario", "la-palma/day-200")  # Compiles the kernels.
            ours_s, theirs_s = np.array([[fcuc_s(root, "report", run) for root in roots] for _ in range(ROUNDS)]).T
        print(f"{name}: {np.median(ours_s):.1f} s, which is {np.median(theirs_s / ours_s):.1f} times as fast")


if __name__ == "__main__":
    main()
