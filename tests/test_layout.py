"""The layout that docs/architecture.md describes."""

from collections import Counter
from pathlib import Path

import gymnasium as gym

ROOT = Path(__file__).parents[1]


def modules(folder):
    return {path.stem for path in (ROOT / folder).glob("*.py") if not path.stem.startswith("__")}


def test_the_roots_hold_only_their_nouns():
    assert modules("fcuc_bench") == {"system", "scenario", "schedule", "frequency", "scoring", "plots", "errors"}
    assert modules("baselines") == {"catalogue", "solve", "settings", "solution"}


def test_no_two_modules_share_a_name():
    files = {
        path.resolve()
        for folder in ("fcuc_bench", "baselines", "envs", "scenarios")
        for path in (ROOT / folder).rglob("*.py")
    }
    assert [name for name, count in Counter(path.stem for path in files).items() if count > 1] == ["__init__"]


def test_the_entry_points_that_datasets_store_have_not_moved():
    spec = gym.spec("fcuc_bench/Dispatch-v0")
    assert spec.entry_point == "fcuc_bench.envs.env:DispatchEnv"
    assert spec.vector_entry_point == "fcuc_bench.envs.vector:DispatchVectorEnv"
