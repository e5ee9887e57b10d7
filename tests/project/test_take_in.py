"""The tool that replaces a stored reference with a better schedule."""

import dataclasses

import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.oracles import references
from tests.support.benchmarking import (
    ISLE,
)
from tests.support.helpers import (
    day_of,
)
from tools.data.take_in import take_in


def test_a_better_schedule_is_taken_in_and_no_other(tmp_path, monkeypatch, capsys):
    day = dataclasses.replace(day_of(ISLE, [12, 19], initial_mw=[6, 6, 0, 0]), name="one")
    key = references.reference_key(day, "oracle")
    best = fb.solve(day, "oracle")
    weak = dataclasses.replace(best, status="feasible", objective_eur=best.objective_eur + 100)
    path = tmp_path / "references-isle.json"
    references.write_references(path, {key: weak})
    monkeypatch.setattr(references, "SHIPPED_DATA_FOLDER", tmp_path)
    for schedule_mw, taken, words in (
        (0.9 * best.schedule, 0, "breaks a rule"),
        (best.schedule, 1, "better"),
        (best.schedule, 0, "do not beat"),
    ):
        fb.write_schedule(tmp_path / "mine" / "one.csv", ISLE, schedule_mw)
        assert take_in([day], tmp_path / "mine", "a test", write=True) == taken
        assert words in capsys.readouterr().out
    stored = references.read_references(path)[key]
    assert (stored.objective_eur, stored.message[-7:]) == (pytest.approx(best.objective_eur), "a test.")
