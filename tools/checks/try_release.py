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
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def runs(code: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.py").write_text(code, encoding="utf-8")
        return not subprocess.run([sys.executable, "script.py"], cwd=folder, stdout=subprocess.DEVNULL).returncode


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    commit, failed = parser.parse_args().commit, False
    for name in git("ls-tree", "-r", "--name-only", commit, "README.md", "docs", "examples").splitlines():
        text = git("show", f"{commit}:{name}") if name.endswith((".py", ".md")) else ""
        if code := text if name.endswith(".py") else "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)):
            print(f"{name}: {'runs' if (passed := runs(code)) else 'FAILS'}", flush=True)
            failed |= not passed
    sys.exit(failed)
