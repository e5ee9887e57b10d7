"""The layout that docs/architecture.md describes."""

import importlib
import tomllib
from pathlib import Path

import gymnasium as gym

ROOT = Path(__file__).parents[1]
TOPS = "fcuc_bench", "baselines", "envs", "scenarios"


def modules(folder):
    return {path.stem for path in (ROOT / folder).glob("*.py") if not path.stem.startswith("__")}


def test_the_roots_hold_only_their_nouns():
    assert modules("fcuc_bench") == {
        "contingencies",
        "outages",
        "scenario",
        "schedule",
        "frequency",
        "scoring",
        "plots",
        "errors",
    }
    assert modules("baselines") == {"catalogue", "solve", "settings", "solution", "problem", "router"}


def test_the_entry_points_that_datasets_store_have_not_moved():
    spec = gym.spec("fcuc_bench/Dispatch-v0")
    assert spec.entry_point == "fcuc_bench.envs.env:DispatchEnv"
    assert spec.vector_entry_point == "fcuc_bench.envs.vector:DispatchVectorEnv"


def test_each_folder_says_what_lives_there_and_is_packaged():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    packaged = project["tool"]["setuptools"]["packages"]
    assert [name for name in packaged if not importlib.import_module(name).__doc__] == []
    folders = {path.resolve() for top in TOPS for path in (ROOT / top).rglob("__init__.py")}
    assert len(folders) == len(packaged)
