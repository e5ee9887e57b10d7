"""A run's folder: it has one writer, keeps no stale file, and still opens after a later release."""

import json
from pathlib import Path

import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.studies.report.page import write_report
from tests.support.benchmarking import (
    bench,
    listed,
    stop_after,
)
from tests.support.helpers import (
    STORED,
    fcuc,
)


def test_a_stored_run_of_format_1_still_opens():
    folder = STORED / "run-v1"
    assert json.loads((folder / "run.json").read_text(encoding="utf-8"))["format_version"] == 1
    assert rescore(folder) == (2, [])


def test_a_foreign_results_file_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(fb.InputError, match="not from a run"):
        fb.bench([listed], out=tmp_path)
    assert (tmp_path / "results.csv").read_text(encoding="utf-8") == "mine"


@pytest.mark.parametrize("step", ["unlink", "replace"])
def test_a_locked_results_file_is_named_and_nothing_is_lost(step, tmp_path, monkeypatch):
    first = fb.bench(["oracle"], out=tmp_path)
    real = getattr(Path, step)

    def locked(path, *args, **kwargs):
        if "results.csv" in [Path(name).name for name in (path, *args)]:
            raise PermissionError(13, "The file is being used by another process", str(path))
        return real(path, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(Path, step, locked)
        with pytest.raises(fb.InputError, match=r"results\.csv: cannot .* close it there"):
            fb.bench(["oracle"], out=tmp_path)
    assert fb.bench(["oracle"], out=tmp_path).reused == len(first.results)


@pytest.mark.slow
def test_no_table_or_report_outlives_the_results_that_it_was_made_from(write):
    folder = bench([listed]).folder
    write_report(folder)
    bench([listed], trust=True)
    assert (folder / "report.html").exists()
    with pytest.raises(KeyboardInterrupt):
        bench([listed], progress=stop_after(0))
    left = {path.name for path in (*folder.glob("*"), *folder.glob("figures/*")) if path.is_file()}
    assert left - {".lock"} == {"run.json"}


@pytest.mark.slow
def test_a_folder_has_one_writer_at_a_time(write):
    refusals = []

    def intrude(stage, done, total):
        for second in (lambda: bench(["priority-list"]), lambda: write_report(Path("fcuc-results"))):
            with pytest.raises(fb.InputError, match="another command is writing here"):
                second()
        refusals.append(fcuc("bench", "--methods", "oracle").returncode if not refusals else 2)

    bench([listed], progress=intrude)
    assert set(refusals) == {2}
    assert json.loads(Path("fcuc-results/run.json").read_text(encoding="utf-8"))["methods"] == ["listed"]
