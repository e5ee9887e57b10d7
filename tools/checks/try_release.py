"""Run the examples and the docs' code of an earlier release against this checkout.

python -m tools.checks.try_release COMMIT
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def git(*arguments: str) -> str:
    """Run git in this checkout, and return its output."""
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def runs(code: str) -> bool:
    """True if the code runs as a script, in an empty folder, with no error."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.py").write_text(code, encoding="utf-8")
        return not subprocess.run([sys.executable, "script.py"], cwd=folder, stdout=subprocess.DEVNULL).returncode


def code_at(commit: str, path: str) -> str:
    """Return a Python file at a commit, or the Python blocks of a page. Any other file has no code."""
    if path.endswith(".py"):
        return git("show", f"{commit}:{path}")
    if path.endswith(".md"):
        return "\n".join(re.findall(r"^```python\n(.*?)^```", git("show", f"{commit}:{path}"), re.S | re.M))
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    commit = parser.parse_args().commit
    failed = False
    for path in git("ls-tree", "-r", "--name-only", commit, "README.md", "docs", "examples").splitlines():
        if code := code_at(commit, path):
            passed = runs(code)
            print(f"{path}: {'runs' if passed else 'FAILS'}", flush=True)
            failed |= not passed
    sys.exit(failed)


if __name__ == "__main__":
    main()
