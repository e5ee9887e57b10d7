"""Print each dependency pinned to its lower bound, for `make test-lowest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
print(*(wanted.replace(">=", "==") for wanted in (*project["dependencies"], *extras["test"], *extras["cluster"])))
