"""Importing files that keep different conventions: their clocks, their units, and publishers' layouts."""

import locale
import shlex
import shutil
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
import typer
from typer.testing import CliRunner

import fcuc_bench as fb
from fcuc_bench.cli.data import import_command
from fcuc_bench.scenarios import import_series
from tests.support.helpers import CASES

DAY = datetime(2021, 7, 5)
SUN = [max(0.0, 1 - abs(hour - 12) / 6) for hour in range(24)]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`fcuc import` in a copy of the cases. It gives what was printed, and the series of all days."""
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "cases"))
    app = typer.Typer()
    app.command()(import_command)

    def command(arguments, system="el-hierro", **files):
        for name, lines in files.items():
            (tmp_path / "cases" / f"{name}.csv").write_text("\n".join(lines), encoding="utf-8")
        line = ["x", "--system", system, "--profiles", *shlex.split(arguments)]
        printed = CliRunner().invoke(app, line, catch_exceptions=False).output
        return " ".join(printed.split()), np.concatenate([day.series_mw for day in fb.load_suite("x")])

    return command


def times(count=24, minutes=60, start=DAY):
    return [start + timedelta(minutes=minutes * k) for k in range(count)]


@pytest.mark.parametrize(
    ("arguments", "energy_mwh"),
    [
        ("period_end.csv --period-end", [144, 0, 0]),
        ("hourly_energy.csv", [192, 48, 0]),
        ("load_kw.csv farm_a.csv farm_b.csv --add wind", [123.6, 28.8, 0]),
        (
            "load_kw.csv pv_utc_note.csv wind_utc_note.csv --timezone Asia/Nicosia "
            "--per-file pv_utc_note.csv:solar=electricity --per-file wind_*:wind=electricity",
            [123.6, 12, 3.6],
        ),
        ("dated_ranges.csv", [247.2, 0, 0]),
        ("dated_ranges_zone.csv", [247.2, 0, 0]),
        ("date_and_parts.csv", [247.2, 0, 0]),
        ("no_header.csv", [247.2, 0, 0]),
        ("no_header.csv --column time=1 --column demand=4", [247.2, 0, 0]),
        ("no_header_matrix.csv", [442.8, 0, 0]),
        ("day_columns.csv", [442.8, 0, 0]),
        ("footer_notes.csv", [123.6, 0, 0]),
        ("colon_stamp.csv", [123.6, 0, 0]),
        ("letter_row.csv", [123.6, 0, 0]),
        ("wrapped_title.csv --column demand=Served*", [123.6, 0, 0]),
        ("running_hours.csv", [240, 0, 0]),
        ("ninja_load.csv ninja_local.csv --timezone Europe/Malta", [120, 10.68, 0]),
        ("scaled_unit.csv --column demand=demand --column wind=wind* --per-file scaled*:unit=10MW", [120, 48, 0]),
        ("day_banners.csv", [247.2, 0, 0]),
        ("hour_24.ods", [98.76, 0, 0]),
        ("far_format.xlsx", [96, 0, 0]),
        ("shift_jis.csv --column demand=島の負荷 --encoding shift_jis", [123.6, 0, 0]),
        (
            "plants_as_rows.csv --column demand=mwh --column wind=mwh --where plant=* --where wind:kind=Wind",
            [108, 36, 0],
        ),
    ],
)
def test_each_sample_file_gives_its_energy_with_no_warning(run, arguments, energy_mwh):
    printed, series_mw = run(arguments)
    assert series_mw.sum(axis=0) == pytest.approx(energy_mwh)
    assert "Warning" not in printed
    assert "Filled" not in printed


@pytest.mark.parametrize(
    "arguments",
    [
        "load_kw.csv pv_utc_note.csv --unit kW",
        "load_kw.csv pv_utc_note.csv",
        "load_mw.csv pv_utc_note.csv --unit kW",
        "load_kw.csv pv_two_clocks.csv --unit kW --column time=time",
        "load_kw.csv pv_two_clocks.csv --unit kW",
        "load_mw.csv pv_two_clocks.csv --per-file pv*:unit=kW --per-file pv*:time=time --per-file pv*:timezone=UTC",
    ],
)
def test_the_sun_is_highest_at_noon(run, arguments):
    printed, series_mw = run(f"{arguments} --column solar=electricity --timezone Asia/Nicosia")
    assert series_mw[:, 2].argmax() == 12
    assert series_mw.sum(axis=0) == pytest.approx([123.6, 0, 3.6])
    assert "Warning" not in printed


def test_a_zone_in_the_title_is_converted(run):
    series_mw = run("zone_in_title.csv --column 'time=Time (CET/CEST)' --timezone Atlantic/Canary")[1]
    assert np.argmax(series_mw[:, 0] == 8) == 19


@pytest.mark.parametrize(
    ("above", "title", "stamp", "ahead_h"),
    [
        ("", "Time (UTC+2)", "{}", 2),
        ("", "time_utc", "{}", 0),
        ("", "Timestamp [Asia/Tokyo]", "{}", 9),
        ("", "time", "{} (EET/EEST)", 3),
        ("", "time", "{} CEST", 2),
        ("Time zone,GMT-3", "time", "{}", -3),
        ("All times are in AEST.", "time", "{}", 10),
        ("", "Date,Hour (UTC)", "{:%Y-%m-%d,%H}", 0),
    ],
)
def test_a_stated_zone_is_followed_wherever_it_stands(run, above, title, stamp, ahead_h):
    rows = [f"{stamp.format(t + timedelta(hours=ahead_h - 1))},{4 + t.hour / 8}" for t in times()]
    printed, series_mw = run("a.csv --timezone Atlantic/Canary", a=[above, f"{title},demand", *rows])
    assert series_mw[:, 0].tolist() == [4 + hour / 8 for hour in range(24)]
    assert "Warning" not in printed


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        ("period_end.csv", "--period-end"),
        ("dated_ranges.csv farm_a.csv", "--timezone"),
        ("load_kw.csv pv_utc_note.csv --column solar=electricity", "--timezone"),
        ("load_kw.csv pv_two_clocks.csv --column solar=electricity --column time=time --unit kW", "--timezone"),
        ("load_kw.csv pv_utc_note.csv --column solar=electricity --unit W", "pv_utc_note.csv:unit=kW"),
        ("load_kw.csv farm_a.csv twin.csv", "--add wind"),
        ("days.csv --period-end", "days.csv:period-end=no"),
        ("load_kw.csv early.csv", "far from noon"),
        ("vague.csv --timezone Atlantic/Canary", "vague.csv:timezone=ZONE"),
        ("exported.csv --timezone Atlantic/Canary", "exported.csv:timezone=ZONE"),
    ],
)
def test_evidence_against_the_reading_draws_a_warning_with_its_flag(run, arguments, flag):
    plain = [f"{t},4" for t in times()]
    printed, _ = run(
        arguments,
        twin=["time,wind (kW)", *(f"{t},500" for t in times())],
        days=["time,demand", *plain],
        early=["time,solar", *(f"{t},{SUN[(t.hour + 3) % 24]}" for t in times())],
        vague=["time (IST),demand", *plain],
        exported=["Export time: 10:00 UTC", "time,demand", *plain],
    )
    assert flag in printed.partition("Warning:")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("load_kw.csv farm_a.csv farm_b.csv", r"^farm_a.csv and farm_b.csv give different values of wind.*--add wind"),
        (
            "load_kw.csv pv_utc_note.csv wind_utc_note.csv --column solar=electricity --column wind=electricity",
            "--per-file pv_utc_note.csv:wind=electricity",
        ),
        ("shift_jis.csv --column demand=島の負荷", "--encoding"),
        ("shift_jis.csv --encoding base64", "Unknown --encoding"),
        ("shift_jis.csv --encoding punycode", "Unknown --encoding"),
        ("load_kw.csv --per-file lod_kw.csv:unit=kW", "Did you mean 'load_kw.csv'"),
        ("load_kw.csv --per-file load_kw.csv:units=kW", "Did you mean 'unit'"),
        ("load_kw.csv --per-file load_kw.csv:unit=MW", "in kW by its title, but --per-file says MW"),
        ("load_kw.csv --per-file unit=MW", "FILE:KEY=VALUE"),
        ("load_kw.csv farm_a.csv --per-file farm_a.csv:wind=Farm", "farm_a.csv: no column is titled 'Farm'"),
        ("load_kw.csv farm_a.csv --column time=When", "no column is titled 'When'"),
        ("load_kw.csv farm_a.csv --add winds", "Did you mean 'wind'"),
        ("plants_as_rows.csv --column demand=mwh --column wind=mwh", "--where demand:TITLE=VALUE"),
        ("scaled_unit.csv --column 'demand=demand (MW)' --column 'wind=wind (万kW)'", "not understood.*--per-file"),
        ("load_kw.csv --per-file load_kw.csv:unit=0MW", "Unknown --unit"),
        ("clash.csv", "'Date', 'day' could each be the day"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_way_out(run, arguments, message):
    with pytest.raises(fb.InputError, match=message):
        run(arguments, clash=["Date,day,hour,demand", *(f"2021-07-05,9,{hour},4" for hour in range(24))])


def wind_file(*heading):
    return [*heading, *(f"{t},5,2" for t in times())]


SCALED = ["万kW", "x1000 kW", "1,000 kW", "'000 kW", "10^3 kW", "10³ kW", "kW x 1000", "MW/10", "miles de kW", "0.1 MW"]


@pytest.mark.parametrize(
    "heading",
    [
        *([f'time,demand (MW),"wind ({unit})"'] for unit in [*SCALED, "kW, thousands", "kVA", "TWh", "%", "p.u."]),
        *(["time,demand,wind", f',MW,"{unit}"'] for unit in SCALED),
        *([f"time,demand (MW),{title}"] for title in ["wind_x1000_kW", "wind 万kW", "wind (kW) x1000", "wind_pu"]),
        *([note, "time,demand (MW),wind"] for note in ["Unit: 万kW", "Values in kW x 1000", "wind in 100 kW"]),
    ],
    ids=str,
)
def test_a_unit_that_is_not_understood_whole_must_be_stated(run, heading):
    with pytest.raises(fb.InputError, match=r"a.csv, column 'wind.*not understood.*--per-file a.csv:unit=MW"):
        run("a.csv --column wind=wind*", a=wind_file(*heading))
    assert run("a.csv --column wind=wind* --per-file a.csv:unit=500kW")[1].sum(axis=0).tolist() == [120, 24, 0]


@pytest.mark.parametrize(
    "title",
    [
        "wind (avg kW)",
        "wind (kW net)",
        "wind (kWe)",
        "wind (kWh/h)",
        "wind (Site 4, kW)",
        "wind_10_kW",
        "wind 50% (kW)",
        "wind 千葉 (kW)",
        "wind (W coast) [kW]",
        "wind [kW] - BZN|10Y1001A1001A000",
    ],
)
def test_words_beside_a_unit_that_leave_its_size_alone(run, title):
    series_mw = run("a.csv --column wind=wind*", a=wind_file(f'time,demand,"{title}"'))[1]
    assert series_mw[:, 1].tolist() == [0.002] * 24


def test_a_placeholder_of_zero_beside_a_reading_is_left_out(run):
    printed, series_mw = run("zero_twin.csv")
    assert series_mw[:, 0].tolist() == [5] * 23
    assert "line 4 (2031-03-30)" in printed.partition("Warning:")[2]
    farm = ["time,wind", *(f"{t},1" for t in times()), f"{DAY},0"]
    assert run("load_kw.csv farm_a.csv a.csv --add wind", a=farm)[1][:, 1].tolist() == [1.5] * 24


def test_a_zero_beside_every_reading_is_a_second_series(run):
    with pytest.raises(fb.InputError, match="different values for the same time"):
        run("a.csv", a=["time,demand", *(f"{t},{mw}" for t in times() for mw in (0, 5))])


def test_local_times_that_start_at_midnight_in_utc_draw_no_advice_on_period_ends(run):
    rows = [f"{t},{t + timedelta(hours=1)},{4 + t.hour / 8}" for t in times(48, start=datetime(2031, 1, 6))]
    printed, series_mw = run("a.csv --timezone Europe/Malta", a=["time,local_time,demand", *rows])
    assert series_mw[1, 0] == 4
    assert "period-end" not in printed


def test_a_quoted_tab_above_the_header_of_a_long_file(run):
    rows = [f"{t:%Y-%m-%d %H:%M},5.0" for t in times(8760, start=datetime(2031, 1, 1))]
    series_mw = run("a.csv", a=['Site,"East quay\t"', "time,demand (MW)", *rows])[1]
    assert (len(series_mw), series_mw.sum()) == (365 * 24, 43_800)


def test_a_table_of_units_in_other_words_is_told_the_required_columns(run):
    with pytest.raises(fb.InputError, match=r"'min_output'. The required columns are name, p_min_mw, p_max_mw"):
        run("load_mw.csv", system="other_titles.toml")


def test_each_column_site_and_file_keeps_its_own_step(run):
    quarters = times(96, 15)
    columns = ["time,demand,A,B", *(f"{t},4,{'' if t.minute else 1},{t.minute / 15}" for t in quarters)]
    assert run("a.csv --column wind=A --column wind=B", a=columns)[1][:, 1].tolist() == [2.5] * 24
    sites = ["time,site,demand", *(f"{t},A,1" for t in times()), *(f"{t},B,{t.minute / 15}" for t in quarters)]
    assert run("a.csv --where site=*", a=sites)[1][:, 0].tolist() == [2.5] * 24
    late = ["time,wind", *(f"{t + timedelta(minutes=10)},1" for t in times())]
    assert run("load_kw.csv farm_a.csv a.csv --add wind", a=late)[1][:, 1].tolist() == [1.5] * 24
    with pytest.raises(fb.InputError, match="--add wind"):
        run("load_kw.csv farm_a.csv a.csv")


def test_a_day_that_one_added_farm_lacks_is_skipped_and_not_smaller(run):
    printed, series_mw = run("hourly_energy.csv farm_a.csv --add wind")
    assert series_mw[:, 1].tolist() == [1.5] * 24
    assert "2021-07-06 (no wind" in printed


def test_ends_of_periods_whose_step_changes(run):
    ends = [*times(480, 30, DAY + timedelta(minutes=30)), *times(288, 5, DAY + timedelta(10, minutes=5))]
    rows = [f"{t},{4 + (t - timedelta(seconds=1)).hour / 8}" for t in ends]
    assert run("a.csv", a=["Interval end,demand", *rows])[1][:, 0].tolist() == [4 + h / 8 for h in range(24)] * 11


def test_a_day_that_is_written_once_above_its_hours(run):
    rows = [f"{'' if t.hour else t.date()},{t.hour + 1},4" for t in times(48)]
    assert run("a.csv", a=["date,hour,demand", *rows])[1].sum() == 192


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_header_under_any_separator(run, separator):
    mark = "," if separator == ";" else "."
    rows = [separator.join([f"{t:%Y-%m-%d}", f"{t:%H:%M}", f"4{mark}5"]) for t in times()]
    assert run("a.csv", a=rows)[1].sum() == run("a.csv", a=["Report", *rows])[1].sum() == 108


def import_workbook(path, rows, time_format):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for (cell,) in book.active.iter_rows(min_row=2, min_col=len(rows[0]) - 1, max_col=len(rows[0]) - 1):
        cell.number_format = time_format
    book.save(path)
    return import_series("mine", "el-hierro", path)


@pytest.mark.slow
@pytest.mark.parametrize(("days", "per_hour"), [(1, 1), (30, 1), (365, 1), (200, 6)])
@pytest.mark.parametrize("slip", ["early", "late", "rounded"])
def test_date_cells_that_drift_or_are_rounded(tmp_path, days, per_hour, slip):
    k = np.arange(24 * days * per_hour)
    exact = 44382 + k / 24 / per_hour
    serials = exact.round(4) if slip == "rounded" else exact + k * (0.005 if slip == "late" else -0.005) / 86400
    rows = [["time", "demand"], *zip(serials.tolist(), (3 + k // per_hour % 24 / 8).tolist(), strict=True)]
    found = import_workbook(tmp_path / "a.xlsx", rows, "yyyy-mm-dd h:mm").scenarios.values()
    assert np.concatenate([day.demand_mw for day in found]) == pytest.approx([3 + h / 8 for h in range(24)] * days)


@pytest.mark.parametrize("last", [1, time(23, 59, 59, 999000)])
def test_the_24th_hour_in_a_cell_of_hours_and_minutes(tmp_path, last):
    rows = [["date", "hour", "demand"], *([DAY, (h + 1) / 24 if h < 23 else last, 4 + h / 8] for h in range(24))]
    (day,) = import_workbook(tmp_path / "a.xlsx", rows, "h:mm").scenarios.values()
    assert day.demand_mw.tolist() == [4 + h / 8 for h in range(24)]


def test_month_names_do_not_follow_the_locale(run):
    usual = locale.setlocale(locale.LC_TIME)
    spanish = next((name for name in ("es_ES.UTF-8", "es_ES", "Spanish") if _set_locale(name)), None)
    try:
        rows = [f"14 {month} 2021 {hour}:00,4" for month in ("Jan", "abril", "August") for hour in range(24)]
        assert run("a.csv", a=["time,demand", *rows])[1].sum() == 288, spanish
    finally:
        locale.setlocale(locale.LC_TIME, usual)


def _set_locale(name):
    try:
        return locale.setlocale(locale.LC_TIME, name)
    except locale.Error:
        return None


def central_european(start, count, minutes=60):
    """Return each period's start and end on Central European clocks."""
    zone = ZoneInfo("CET")
    first = start.replace(tzinfo=zone).astimezone(UTC)
    return [[(t + timedelta(minutes=m)).astimezone(zone) for m in (0, minutes)] for t in times(count, minutes, first)]


@pytest.mark.parametrize(("start", "length"), [(datetime(2021, 10, 31), 25), (datetime(2021, 3, 28), 23), (DAY, 24)])
@pytest.mark.parametrize("style", ["dots", "slashes"])
def test_entsoes_downloads(run, start, length, style):
    periods = central_european(start, length)
    values = [4 + k / 8 for k in range(length)]
    if style == "dots":
        spans = [f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}" for a, b in periods]
        load = ['"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|XX","Actual Total Load [MW] - BZN|XX"']
        load += [f'"{span}","9","{mw}"' for span, mw in zip(spans, values, strict=True)]
        kinds = "Biomass", "Solar", "Wind Offshore", "Wind Onshore"
        plants = [",".join(["Area", "MTU", *(f"{kind}  - Actual Aggregated [MW]" for kind in kinds)])]
        plants += [f"BZN|XX,{span} (CET/CEST),7,0.5,n/e,1" for span in spans]
    else:
        mark = "" if length == 24 else " (%Z)"
        spans = [f"{a:%d/%m/%Y %H:%M:%S{mark}} - {b:%d/%m/%Y %H:%M:%S{mark}}" for a, b in periods]
        load = ["MTU (CET/CEST),Area,Actual Total Load (MW),Day-ahead Total Load Forecast (MW)"]
        load += [f"{span},BZN|XX,{mw},9" for span, mw in zip(spans, values, strict=True)]
        kinds = {"Biomass": 7, "Solar": 0.5, "Wind Offshore": "n/e", "Wind Onshore": 1}
        plants = ["MTU (CET/CEST),Area,Production Type,Generation (MW)"]
        plants += [f"{span},BZN|XX,{kind},{mw}" for kind, mw in kinds.items() for span in spans]
    printed, series_mw = run("load.csv plants.csv", load=load, plants=plants)
    assert series_mw.tolist() == [[mw, 1, 0.5] for mw in values]
    assert f"x/{start.date()}" in printed
    assert "Warning" not in printed
    run("load.csv --column demand=Day-ahead* --column demand_actual=Actual*")
    assert fb.load_suite("x")[0].actual_mw[:, 0].tolist() == values


def test_aemos_downloads(run):
    ends = times(96, 30, datetime(2021, 1, 5, 0, 30))
    cells = [(f"{t:%Y/%m/%d %H:%M:%S}", 4 + k // 2 % 24 / 8) for k, t in enumerate(ends)]
    monthly = ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", *(f"TAS1,{t},{mw},-3.5,TRADE" for t, mw in cells)]
    report = [
        "C,NEMP.WORLD,ACTUAL_OPERATIONAL_DEMAND_DAILY,AEMO,PUBLIC,2021/01/07,04:40:01,1,DEMAND,2",
        "I,OPERATIONAL_DEMAND,ACTUAL,3,REGIONID,INTERVAL_DATETIME,OPERATIONAL_DEMAND,LASTCHANGED",
        *(f'D,OPERATIONAL_DEMAND,ACTUAL,3,{to},"{t}",{mw},"{t}"' for t, mw in cells for to in ("TAS1", "VIC1")),
        'C,"END OF REPORT",195',
    ]
    day_mw = [4 + hour / 8 for hour in range(24)]
    for arguments in ("a.csv", "a.csv --period-end", "b.csv --where REGIONID=TAS1"):
        printed, series_mw = run(arguments, a=monthly, b=report)
        assert (series_mw[:, 0].tolist(), "Warning" in printed) == (day_mw * 2, False)
    # In January, Tasmania's clocks are an hour ahead of the market's.
    assert run("a.csv --timezone Australia/Hobart")[1][24:, 0].tolist() == day_mw[-1:] + day_mw[:-1]


def test_pvgis_and_renewables_ninja_beside_a_local_load(run):
    utc = times(72, start=DAY - timedelta(1))
    pvgis = [
        "Latitude (decimal degrees):\t35.100",
        "Longitude (decimal degrees):\t33.400",
        "Nominal power of the PV system (c-Si) (kWp):\t600.0",
        "",
        "time,P,G(i),H_sun,T2m,WS10m,Int",
        *(f"{t:%Y%m%d:%H}10,{6e5 * SUN[(t.hour + 3) % 24]},1,2,3,4,0.0" for t in utc),
        "",
        "P: PV system power (W)",
        "Int: 1 means that values are made up",
        "",
        "PVGIS (c) Somebody, 2001-2021",
    ]

    def ninja(kind, power_kw):
        return [
            f"# Renewables.ninja {kind} (Point API) - 35.1, 33.4 - Version: 1.1",
            "# Units: time in UTC, local_time in Asia/Nicosia, electricity in kW",
            '# {"units": {"time": "UTC", "local_time": "Asia/Nicosia", "electricity": "kW"}, "params": {"lat": "35"}}',
            "time,local_time,electricity",
            *(f"{t:%F %R},{t + timedelta(hours=3):%F %R},{power_kw((t.hour + 3) % 24)}" for t in utc),
        ]

    files = {"a": pvgis, "b": ninja("Wind", lambda hour: 500), "c": ninja("Solar PV", lambda hour: 600 * SUN[hour])}
    for solar in ("a.csv", "c.csv"):
        printed, series_mw = run(f"load_kw.csv b.csv {solar} --timezone Asia/Nicosia", **files)
        assert series_mw[:, 1:] == pytest.approx(np.array([[0.5, 0.6 * sun] for sun in SUN]))
        assert "Warning" not in printed
    # With no flag at all, a file that states its zone gives the days, and the others follow it.
    series_mw = run("dated_ranges_zone.csv a.csv")[1]
    assert series_mw[:24, 2].argmax() == 11
