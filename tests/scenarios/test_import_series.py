"""Importing series: plain files, gaps, warnings, errors, stored imports and the command."""

import dataclasses
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
import typer
from typer.testing import CliRunner

from fcuc_bench.cli.data import import_command
from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports import hourly, series
from fcuc_bench.scenarios.imports.archive import imported_names, load_import
from fcuc_bench.scenarios.imports.series import import_series
from fcuc_bench.scenarios.systems import load_system
from tests.support.helpers import STORED

DEMAND = [4 + hour / 8 for hour in range(24)]


def rows(cells=lambda i: f"{DEMAND[i % 24]}", *, start="2017-02-14", count=24, minutes=60, form="%Y-%m-%d %H:%M"):
    first = datetime.fromisoformat(start)
    return [f"{first + timedelta(minutes=minutes * i):{form}},{cells(i)}" for i in range(count)]


@pytest.fixture
def write(tmp_path):
    def write_file(lines, name="series.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes("\n".join(lines).encode(encoding))
        return tmp_path / name

    return write_file


@pytest.fixture
def run(write):
    def import_lines(*files, name="mine", **options):
        paths = [write(lines, f"series{i}.csv") for i, lines in enumerate(files)]
        return import_series(name, "el-hierro", paths, **options)

    return import_lines


def only_day(report):
    (day,) = report.scenarios.values()
    return day


def test_an_import_is_stored_with_a_warm_start_and_curtailment(run):
    report = run(["time,demand,wind,solar", *rows(lambda i: f"{DEMAND[i % 24]},1,0.5", count=48)])
    days = load_import("mine")
    assert days == report.scenarios
    assert [day.name for day in days.values()] == ["mine/2017-02-14", "mine/2017-02-15"]
    day = days["2017-02-15"]
    assert day.series_mw.tolist() == [[mw, 1, 0.5] for mw in DEMAND]
    assert (day.origin, day.curtailment, report.warnings) == ("imported", True, ())
    assert 2.49 < day.initial_mw.sum() < 4.01


@pytest.mark.parametrize(
    ("title", "scale", "unit"),
    [
        ("demand", 1, None),
        ("Load (kW)", 1e3, None),
        ("load", 1e6, "w"),
        ("demand.kWh", 250, None),
        ("load", 0.25, "MWh"),
    ],
)
def test_finer_readings_of_power_or_energy_average_to_hours(run, title, scale, unit):
    lines = rows(lambda i: (DEMAND[i // 4] + (-1) ** i * 0.5) * scale, count=96, minutes=15)
    assert only_day(run([f"time,{title}", *lines], unit=unit)).demand_mw == pytest.approx(DEMAND)


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (["Load report", "", " TIME , DEMAND ", *rows()[::-1], "", "Total,130"], {}),
        ([",demand", *rows()], {}),
        (["Fecha;Demanda", *(row.replace(",", ";").replace(".", ",") for row in rows(form="%d/%m/%Y %H:%M"))], {}),
        (["date,time,demand", *rows(form="%m/%d/%Y,%I:%M %p")], {}),
        (["date,hour,demand", *rows(form="%Y%m%d,%H")], {}),
        (["day,hour,demand", *(f"14 Feb 2017,{i + 1},{mw}" for i, mw in enumerate(DEMAND))], {}),
        (["date,hour,demand", *(f"2017-02-14,{i + 1}:00,{mw}" for i, mw in enumerate(DEMAND))], {}),
        (["time,hour,demand", *rows(form="%Y-%m-%d %H:%M,%H")], {}),
        (["time,demand", *rows(start="2017-02-14 01:00")], {"period_end": True}),
        (["time,demand", "-,[kW]", *rows(lambda i: DEMAND[i] * 1000)], {}),
        (["time,demand", *rows(lambda i: f'"{DEMAND[i] * 1000:,.0f}"')], {"unit": "kW", "decimal": "point"}),
        (["Zeit,Last [MW]", *rows()], {"columns": {"time": "zeit", "Demand": "Last"}}),
        (["time,demand", *rows(start="2017-02-14 04:00", form="%Y-%m-%dT%H:%MZ")], {"timezone": "America/Aruba"}),
    ],
)
def test_spellings_import_the_same(run, lines, options):
    day = only_day(run(lines, **options))
    assert (day.name, day.demand_mw.tolist()) == ("mine/2017-02-14", DEMAND)


def test_a_workbook_imports_by_sheet(tmp_path):
    book = openpyxl.Workbook()
    for year in (2016, 2017):
        sheet = book.create_sheet(str(year))
        sheet.append(["Time", "Load"])
        for hour, mw in enumerate(DEMAND):
            sheet.append([datetime(year, 2, 14, hour), mw])
    book.save(tmp_path / "load.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        import_series("mine", "el-hierro", tmp_path / "load.xlsx")
    day = only_day(import_series("mine", "el-hierro", tmp_path / "load.xlsx", sheet="2017"))
    assert (day.name, day.demand_mw.tolist()) == ("mine/2017-02-14", DEMAND)


def test_day_or_month_first_is_settled_by_its_flag(run):
    lines = ["time,demand", *rows(start="2017-02-01", form="%d/%m/%Y %H:%M")]
    with pytest.raises(InputError, match=r"ambiguous.*--day-first or --month-first"):
        run(lines)
    assert list(run(lines, day_first=True).scenarios) == ["2017-02-01"]
    assert list(run(lines, day_first=False).scenarios) == ["2017-01-02"]


def test_labelled_days_keep_their_order_and_length(run):
    lengths = {"winter": 24, "spring": 23, "autumn": 25}
    lines = [f"{day},{hour},5" for day, hours in lengths.items() for hour in range(1, hours + 1)]
    days = run(["day,hour,demand", *lines]).scenarios
    assert [(label, day.hours) for label, day in days.items()] == list(lengths.items())
    assert list(run(["hour,demand", *(f"{hour},5" for hour in range(48))]).scenarios) == ["day-001", "day-002"]


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize(
    ("zone", "date", "hours"),
    [
        ("Atlantic/Canary", "2017-03-26", 23),
        ("Atlantic/Canary", "2017-10-29", 25),
        ("Atlantic/Azores", "2017-03-26", 23),  # These clocks change at midnight.
        ("Atlantic/Azores", "2017-10-29", 25),
    ],
)
def test_clock_changes_keep_every_hour(run, zone, date, hours, offsets):
    start = datetime.fromisoformat(date).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    times = [(start + timedelta(hours=i)).astimezone(ZoneInfo(zone)) for i in range(-24, hours + 24)]
    lines = [f"{time if offsets else time.replace(tzinfo=None)},{4 + i / 64}" for i, time in enumerate(times)]
    report = run(["time,demand", *lines], timezone=None if offsets else zone)
    assert report.scenarios[date].demand_mw.tolist() == [4 + i / 64 for i in range(24, 24 + hours)]
    assert f"{date} ({hours} h)" in str(report)
    assert "Filled" not in str(report)


def test_a_time_that_the_zone_skips_is_reported(run):
    report = run(["time,demand", *rows(start="2017-03-26")], timezone="Atlantic/Canary")
    assert only_day(report).demand_mw.tolist() == DEMAND[:1] + DEMAND[2:]
    assert "skipped line 3" in str(report)


def test_gaps_and_repeats_are_mended_or_skipped_and_reported(run):
    lines = rows(count=24 * 5)
    lines[5] = "2017-02-14 05:00,n/a"
    lines += ["2017-02-14 10:00,6.25", lines[11]]
    del lines[72:96], lines[30:34], lines[2]
    report = run(["time,demand", *lines])
    assert list(report.scenarios) == ["2017-02-14", "2017-02-16", "2017-02-18"]
    assert report.scenarios["2017-02-14"].demand_mw.tolist() == [*DEMAND[:10], 5.75, *DEMAND[11:]]
    for words in (
        "demand has no value on line 6",
        "2017-02-14 hour 3, 2017-02-14 hour 6",
        "different values: 2017-02-14 hour 11.",
        "with the same values (1)",
        "incomplete days: 2017-02-15 (no demand for 4 h)",
        "no readings: 2017-02-17",
    ):
        assert words in str(report)


def test_files_may_hold_other_days_or_other_series(run):
    later = ["time,demand,wind", *rows(lambda i: "5,2", start="2017-02-15")]
    report = run(later, ["time,demand", *rows()])
    assert [day.wind_mw[0] for day in report.scenarios.values()] == [0, 2]
    assert "No wind column was read from" in str(report)
    day = only_day(run(["time,demand", *rows()], ["time,wind_kw", *rows(lambda i: 1500, count=48, minutes=30)]))
    assert day.series_mw.tolist() == [[mw, 1.5, 0] for mw in DEMAND]


def test_once_a_column_is_named_the_other_series_are_ignored(run):
    report = run(["time,Load,Wind,Solar,PV", *rows(lambda i: "5,1,2,3")], columns={"demand": "Load", "solar": "PV"})
    assert only_day(report).series_mw[0].tolist() == [5, 0, 3]
    assert "ignored the columns 'Wind', 'Solar'" in str(report)


def test_a_wind_or_solar_column_that_is_not_read_draws_a_warning_with_its_flag(run):
    lines = ["time,Load,Wind Farm (kW),PV (kW),Wind speed", *rows(lambda i: "5,1000,500,7")]
    (warning,) = run(lines).warnings
    assert 'pass --column "wind=Wind Farm (kW)"' in warning
    (warning,) = run(lines, columns={"wind": "Wind Farm (kW)"}).warnings
    assert "must be named too" in warning
    assert 'pass --column "solar=PV (kW)"' in warning
    assert not run(lines, columns={"wind": "Wind Farm (kW)", "solar": "PV (kW)"}).warnings
    assert not run(["time,Load,Wind speed,Solar radiation", *rows(lambda i: "5,7,100")]).warnings


@pytest.mark.parametrize(("demand", "unit", "action"), [(5000, "kW", "left out"), (5, "MW", "read as generation")])
def test_a_wind_speed_draws_a_warning(run, demand, unit, action):
    report = run(["time,Load,Wind", *rows(lambda i: f"{demand},{2 + i / 2}")], unit=unit)
    assert "looks like a wind speed" in report.warnings[0]
    assert action in report.warnings[0]
    assert only_day(report).wind_mw.any() == (unit == "MW")


@pytest.mark.parametrize(
    ("value", "unit", "words"),
    [(5000, None, "try --unit kW"), (5, "kW", "try --unit MW"), (15, None, "above the fleet's")],
)
def test_demand_outside_the_fleets_range_draws_a_warning(run, value, unit, words):
    assert words in run(["time,demand", *rows(lambda i: value)], unit=unit).warnings[0]


def test_a_turbines_idle_consumption_becomes_zero_and_is_reported(run):
    report = run(["time,demand,wind", *rows(lambda i: "5,2" if i else "5,-0.01")])
    assert only_day(report).wind_mw[:2].tolist() == [0, 2]
    assert "negative wind as 0 on line 2" in str(report)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["time,power", *rows()], {}, "no demand column among 'time', 'power'.*--column demand="),
        (["when,demand", *rows()], {}, "no time column.*--column time="),
        (["time,Load", *rows()], {"columns": {"demand": "Lod"}}, "Did you mean 'Load'"),
        (["time,Load", *rows()], {"columns": {"wind": "Eolic"}}, "no column is titled 'Eolic'"),
        (["time,Load", *rows()], {"columns": {"demnd": "Load"}}, "Did you mean 'demand'"),
        (["time,Load", *rows()], {"columns": {"demand": "Load", "wind": "Load"}}, "two roles"),
        (["time,load,demand", *rows(lambda i: "1,2")], {}, "could each be the demand"),
        (["time,demand_mw", *rows()], {"unit": "kW"}, "in MW by its title"),
        (["time,demand", *rows()], {"unit": "kVA"}, "Unknown --unit"),
        (["time,demand", *rows()], {"decimal": "dot"}, "Unknown --decimal"),
        (["time,demand", *rows()], {"timezone": "Atlantic/Canaries"}, "Did you mean 'Atlantic/Canary'"),
        (["time,demand", *rows(lambda i: -i)], {}, "line 3, column 'demand': demand is -1"),
        (["time,demand,wind", *rows(lambda i: "5,2" if i else "5,-999")], {}, "line 2, column 'wind'"),
        (["time,demand", *rows(lambda i: "about 5")], {}, "line 2, column 'demand'.*not a number"),
        (["time,demand", *rows(lambda i: "")], {}, "has no values"),
        (["time,demand", *rows(lambda i: 5e6)], {}, "try --unit W"),
        (["time,demand", *rows(lambda i: 1e308)], {"unit": "GW"}, "line 2, column 'demand'"),
        (["time,demand", *rows(minutes=180)], {}, "3 h apart"),
        (["time,demand", *rows(count=12)], {}, "no day has enough readings"),
        (["time,demand", *rows(), *rows(lambda i: 1)], {}, "line 2 and .*line 26 give different values"),
        (["time,demand", *rows(), "2017-02-15 00:00Z,5"], {}, "line 2: this time has no offset"),
        (["time,demand_mwh", *rows(), *rows(start="2017-02-15", count=96, minutes=15)], {}, "its own file"),
        (["day,hour,demand", "a,26,5"], {}, "line 2, column 'hour'"),
        (["day,hour,demand", "a/b,1,5"], {}, "line 2, column 'day'"),
    ],
)
def test_a_failed_import_says_why_and_leaves_the_earlier_one(run, lines, options, message):
    earlier = run(["time,demand", *rows()]).scenarios
    with pytest.raises(InputError, match=message):
        run(lines, **options)
    assert load_import("mine") == earlier


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [(series, "MAX_BYTES", "too large"), (series, "MAX_ROWS", "too many rows"), (hourly, "MAX_DAYS", "Too many days")],
)
def test_limits_hold_for_all_files_together(run, monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, {"MAX_BYTES": 800, "MAX_ROWS": 30, "MAX_DAYS": 1}[limit])
    with pytest.raises(InputError, match=message):
        run(["time,demand", *rows()], ["time,demand", *rows(start="2017-02-15")])


@pytest.mark.parametrize(
    "name",
    ["../out", "/tmp/x", "a/b", "a\\b", "..", "", "a\n", "NUL", "x" * 65, "paper", "Quick", "islands", "la-palma"],
)
def test_unsafe_or_taken_names_are_refused(run, home, name):
    with pytest.raises(InputError, match=r"cannot name an import|built-in"):
        run(["time,demand", *rows()], name=name)
    assert not home.exists()


def test_a_second_import_replaces_the_first_and_says_so(run):
    assert not run(["time,demand", *rows(lambda i: 5)]).replaced
    assert load_import("mine")["2017-02-14"].demand_mw[0] == 5
    assert "Replaced" in str(run(["time,demand", *rows(lambda i: 6)]))
    assert load_import("mine")["2017-02-14"].demand_mw[0] == 6
    with pytest.raises(InputError, match="only in letter case"):
        run(["time,demand", *rows()], name="Mine")


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:200],
        lambda text: text.replace('"days"', '"daze"'),
        lambda text: text.replace('"demand_mw": [', '"demand_mw": [1, '),
        lambda text: text.replace('"format_version": 1', '"format_version": 2'),
    ],
)
def test_a_damaged_import_harms_no_other(run, damage):
    path = run(["time,demand", *rows()]).path
    path.with_stem("broken").write_text(damage(path.read_text(encoding="utf-8")), encoding="utf-8")
    assert imported_names() == ["broken", "mine"]
    assert len(load_import("mine")) == 1
    with pytest.raises(InputError, match=r"broken\.json"):
        load_import("broken")
    with pytest.raises(InputError, match="Unknown import"):
        load_import("../imports/mine")


def test_an_import_outlives_its_system_file(tmp_path, write):
    copy = Path(shutil.copy(STORED / "system-v1.toml", tmp_path))
    import_series("mine", copy, write(["time,demand", *rows()]))
    copy.unlink()
    assert load_import("mine")["2017-02-14"].system == load_system(STORED / "system-v1.toml")


def test_a_version_1_import_still_opens_whole(home):
    (home / "imports").mkdir(parents=True)
    shutil.copy(STORED / "import-v1.json", home / "imports" / "old.json")
    days = load_import("old")
    assert {day.name: day.content_hash for day in days.values()} == {
        "old/2017-02-14": "645da5afa4661ab5",
        "old/2017-02-15": "2056f55052bd667a",
    }
    day = days["2017-02-14"]
    assert (day.demand_mw.tolist(), day.origin) == (DEMAND, "imported")
    assert day.system == load_system(STORED / "system-v1.toml")


@pytest.fixture
def command():
    app = typer.Typer()
    app.command()(import_command)
    return lambda *arguments: CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_the_command_takes_files_after_one_flag_or_several(command, write):
    a, b, c = (write(["time,[b]P", *rows(start=f"2017-02-1{i}")], f"{i}.csv", "utf-16") for i in range(3))
    options = ["--system", "el-hierro", "--column", "demand=[b]P", "--unit", "GW"]
    result = command("mine", "--profiles", a, b, *options, "--profiles", c)
    assert result.exit_code == 0
    assert "demand from '[b]P' in GW" in result.output
    assert "Imported 3 days" in result.output
    assert "Warning: Mean demand" in result.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mine --profiles a.csv", "--system is missing"),
        ("mine --system el-hierro", "--profiles is missing"),
        ("mine a.csv --system el-hierro", "Files come after --profiles"),
        ("mine --system el-hierro --profiles a.csv --column Load", "ROLE=TITLE"),
        ("mine --system el-hierro --profiles a.csv --column day=A --column day=B", "two columns"),
        ("mine --system el-hierro --profiles absent.csv", "absent.csv: no such file"),
    ],
)
def test_the_command_refuses_bad_arguments(command, arguments, message):
    error = command(*arguments.split()).exception
    assert isinstance(error, InputError)
    assert message in str(error)


@pytest.mark.parametrize(("timezone", "lengths"), [(None, [24, 24]), ("Atlantic/Canary", [23, 25])])
def test_el_hierros_measured_year(shared, timezone, lengths):
    report = import_series("mine", "el-hierro", sorted((shared / "el-hierro").glob("*.csv")), timezone=timezone)
    assert len(report.scenarios) == 365
    assert report.scenarios["2017-02-14"].demand_mw.mean() == pytest.approx(4.859, abs=5e-4)
    assert [report.scenarios[day].hours for day in ("2017-03-26", "2017-10-29")] == lengths
    assert all(day in str(report) for day in ("2017-03-09", "2017-03-26", "2017-10-29", "2017-12-13"))
    assert report.warnings == ()


@pytest.mark.parametrize("columns", [{"demand": "Load"}, None])
def test_ouessants_wind_speed_is_no_generation(shared, columns):
    path = shared / "ouessant" / "Ouessant_data_2016.csv"
    report = import_series("mine", "el-hierro", path, columns=columns, unit="kW")
    assert report.scenarios["2016-01-01"].demand_mw.sum() == pytest.approx(31.458)
    assert not any(day.wind_mw.any() for day in report.scenarios.values())
    wind, solar = report.warnings
    assert ("'Wind' was not read" if columns else "'Wind' looks like a wind speed") in wind
    assert "'Ppv1k' was not read" in solar


@pytest.mark.parametrize(
    ("file", "system", "column", "scale"),
    [("sao-vicente/island_demand_data.csv", "la-gomera", 1, 1e-3), ("la-palma/profiles.csv", "la-palma", 2, 1)],
)
def test_hourly_files_keep_their_energy(shared, file, system, column, scale):
    days = import_series("mine", system, shared / file).scenarios.values()
    expected_mw = scale * np.loadtxt(shared / file, delimiter=",", skiprows=1, usecols=column)
    assert np.concatenate([day.demand_mw for day in days]) == pytest.approx(expected_mw)


def test_an_import_says_that_it_keeps_its_own_copy_of_the_system(tmp_path):
    (tmp_path / "day.csv").write_text(
        "hour,demand\n" + "".join(f"{hour},30\n" for hour in range(1, 25)), encoding="utf-8"
    )
    report = import_series("mine", dataclasses.replace(load_system("la-palma"), damping_pu=1), tmp_path / "day.csv")
    assert "import again" in report.notes[-1]
