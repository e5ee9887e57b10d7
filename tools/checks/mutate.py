"""Break the core on purpose, one way at a time, and see that the tests notice: make mutate

    python -m tools.checks.mutate [PACKAGE ...] [--jobs N]

The breaks of each package are listed in breaks/PACKAGE.toml. Each is made in a copy of the project that has no
../shared beside it.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
BREAKS_FOLDER = Path(__file__).with_name("breaks")
_COPIED_FOLDERS = "fcuc_bench", "scenarios", "envs", "baselines", "tests", "tools"


class Break(NamedTuple):
    """Puts `new` in the place of `old` in `file`. A test in the file `tests` that matches `keyword` must then fail."""

    what: str
    file: str
    old: str
    new: str
    tests: str
    keyword: str = "test"


def package_names() -> list[str]:
    return sorted(path.stem for path in BREAKS_FOLDER.glob("*.toml"))


def read_breaks(packages: list[str]) -> list[Break]:
    tables = (tomllib.loads((BREAKS_FOLDER / f"{name}.toml").read_text(encoding="utf-8")) for name in packages)
    return [Break(**keys) for table in tables for keys in table["break"]]


def outdated(breaks: list[Break]) -> list[str]:
    """Return a message for each break that does not fit the source, or whose file of tests is gone."""
    messages = []
    for change in breaks:
        source = ROOT / change.file
        if not source.is_file() or source.read_text(encoding="utf-8").count(change.old) != 1:
            messages.append(f"{change.what}: {change.file} must hold {change.old!r} exactly once.")
        if not (ROOT / change.tests).is_file():
            messages.append(f"{change.what}: there is no {change.tests}.")
    return messages


def first_failure(copy: Path, breaks: list[Break]) -> str | None:
    """Run the tests of these breaks in a copy of the project, and return the name of the first that fails."""
    files = sorted({change.tests for change in breaks})
    wanted = " or ".join(f"({Path(change.tests).name} and ({change.keyword}))" for change in breaks)
    env = os.environ | {"PYTHONPATH": str(copy), "NUMBA_CACHE_DIR": str(copy / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-rf", "--hypothesis-profile=unshrunk", "-k", wanted, *files]
    result = subprocess.run(command, cwd=copy, env=env, capture_output=True, encoding="utf-8", check=False)
    if failed := re.search(r"^FAILED \S+::(\w+)", result.stdout, re.MULTILINE):
        return failed[1]
    if result.returncode:
        sys.exit(f"pytest itself failed:\n{result.stdout}{result.stderr}")
    return None


def count_missed(breaks: list[Break]) -> int:
    """Make each break in turn in one copy of the project, and return how many no test caught."""
    missed = 0
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "project"
        for folder in _COPIED_FOLDERS:
            shutil.copytree(ROOT / folder, copy / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if test := first_failure(copy, breaks):
            sys.exit(f"{test} fails with nothing broken.")
        for change in breaks:
            path = copy / change.file
            source = path.read_text(encoding="utf-8")
            path.write_text(source.replace(change.old, change.new), encoding="utf-8")
            test = first_failure(copy, [change])
            path.write_text(source, encoding="utf-8")
            if test:
                print(f"{change.what}: caught by {test}", flush=True)
            else:
                print(f"{change.what}: MISSED", flush=True)
                missed += 1
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", nargs="*", default=package_names())
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    if unknown := set(args.packages) - set(package_names()):
        sys.exit(f"No breaks are listed for {' or '.join(sorted(unknown))}.")
    breaks = read_breaks(args.packages)
    if messages := outdated(breaks):
        sys.exit("\n".join(messages))
    # The breaks of one file of tests stay in one copy, so that those tests run unbroken only once.
    test_files = sorted({change.tests for change in breaks})
    shares = [[change for change in breaks if change.tests in test_files[job :: args.jobs]] for job in range(args.jobs)]
    with ThreadPoolExecutor(args.jobs) as pool:
        missed = sum(pool.map(count_missed, filter(None, shares)))
    print(f"The tests caught {len(breaks) - missed} of {len(breaks)} breaks.")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
