"""The layout that docs/architecture.md describes."""

import importlib
import itertools
import re
import subprocess
import sys
import tomllib

import gymnasium as gym
import pytest
from packaging.requirements import Requirement

import fcuc_bench  # noqa: F401 - registers the environments
from tests.support.helpers import ROOT
from tools.checks import mutate

TOPS = "fcuc_bench", "baselines", "envs", "scenarios"


@pytest.mark.parametrize("name", TOPS[1:])
def test_a_bare_import_of_a_top_level_folder_is_refused_with_the_right_name(name):
    command = [sys.executable, "-c", f"import {name}"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", check=False)
    assert f"ImportError: Import fcuc_bench.{name}, not {name}" in result.stderr


@pytest.mark.parametrize("page", ["architecture.md", "extending.md"])
def test_the_files_that_a_page_on_the_code_names_exist(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    paths = re.findall(r"`(\w+/[\w./-]*)`", text)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_every_break_of_make_mutate_fits_the_source():
    assert mutate.outdated(mutate.read_breaks(mutate.package_names())) == []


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


def test_every_requirement_has_an_exact_version_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    assert [pin for pin in pins if pin.url or [spec.operator for spec in pin.specifier] != ["=="]] == []
    for text in itertools.chain(project["dependencies"], *project["optional-dependencies"].values()):
        wanted = Requirement(text)
        versions = [spec.version for pin in pins if pin.name == wanted.name for spec in pin.specifier]
        assert versions, f"{wanted.name} is not in constraints.txt; run: make lock"
        assert all(version in wanted.specifier for version in versions), text
