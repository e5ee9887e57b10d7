"""Print each dependency pinned to its lower bound, for `make test-lowest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
requirements = [*project["dependencies"], *extras["test"], *extras["cluster"]]
print(*(requirement.partition(",")[0].replace(">=", "==") for requirement in requirements))
