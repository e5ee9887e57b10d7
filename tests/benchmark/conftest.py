"""Fixtures that give a test a user's files, or a small suite."""

import dataclasses
import sys

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.scenarios import registry
from tests.support.benchmarking import (
    ISLE,
)
from tests.support.helpers import (
    day_of,
)

MINE = """
import os, pathlib, time
from fcuc_bench.scenarios.priority_list import priority_schedule
import helper

def plan(scenario):
    with open(os.environ.get("CALLS", os.devnull), "a", encoding="utf-8") as log:
        log.write(scenario.name + "\\n")
    time.sleep(float(os.environ.get("PAUSE", 0)))
    print("a method may print")
    return priority_schedule(scenario).schedule_mw * helper.FACTOR
"""


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "mine.py").write_text(MINE, encoding="utf-8")
    (folder / "helper.py").write_text("FACTOR = 1\n", encoding="utf-8")
    return folder


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write_file(name, text):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")

    return write_file


@pytest.fixture
def isle(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    for k, split in enumerate(("validation", "test", "test")):
        day = day_of(ISLE, np.array([12, 13.5, 19]) + k / 4, initial_mw=[6, 6, 0, 0])
        fb.register_scenario(dataclasses.replace(day, name=f"isle/day-{10 * k + 1}"), split)
    return fb.load_suite("isle", "test")
