"""Imports that hold what really happened beside the forecast."""

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.scenarios import import_series
from tests.support.helpers import fcuc


def write_wind_file(path, title, wind_mw, demand=True):
    """Write a day of wind under this title, with or without a column of 5 MW of demand."""
    load_title = "load," if demand else ""
    load_cell = "5," if demand else ""
    rows = [f"2020-01-01 {hour:02}:00,{load_cell}{wind_mw(hour)}" for hour in range(24)]
    path.write_text("\n".join([f"time,{load_title}{title}", *rows]), encoding="utf-8")
    return path


@pytest.mark.slow
def test_an_import_holds_actuals_and_both_tracks_play_them(tmp_path):
    both = write_wind_file(tmp_path / "both.csv", "A,B", lambda hour: f"1.0,{1 + hour / 100}")
    done = fcuc(
        "import", "one", "--system", "el-hierro", "--profiles", both, "--column", "wind=A", "--column", "wind_actual=B"
    )
    assert "Read as actuals: wind 26.760 MWh" in done.stdout
    forecast = write_wind_file(tmp_path / "forecast.csv", "wind", lambda hour: 1.0)
    actual = write_wind_file(tmp_path / "real.csv", "wind", lambda hour: 1 + hour / 100, demand=False)
    import_series("two", "el-hierro", forecast, actuals=actual)
    day = fb.load_scenario("one/2020-01-01")
    assert day == fb.load_scenario("two/2020-01-01")
    assert (day.wind_mw == 1).all()
    for track, method in (("hourly", "priority-list"), ("two-stage", "standard")):
        run = fb.bench([method], "one", track=track, seeds=[0, 7], out=tmp_path / track, reference=False)
        for file in run.results["schedule_file"]:
            assert fb.read_schedule(run.folder / file, day.system).sum(axis=1) == pytest.approx(
                4 - np.arange(24) / 100, abs=1e-4
            )
        assert fcuc("rescore", run.folder).returncode == 0
    with pytest.raises(fb.InputError, match="actuals of wind, but no forecast"):
        import_series("three", "el-hierro", both, columns={"wind_actual": "B"})


def test_actuals_in_the_wrong_unit_are_warned_of(tmp_path):
    forecast, actual = (write_wind_file(tmp_path / f"{k}.csv", "wind", lambda hour, k=k: k, k == 1) for k in (1, 1000))
    assert "In the actuals: " in str(import_series("kw", "el-hierro", forecast, actuals=actual))
