"""Series as they are really saved: time in parts, hours across, sites down, and other languages."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios import import_series
from tests.support.helpers import CASES, fcuc

DATES = [date(2021, 1, 31), date(2021, 2, 1), date(2022, 2, 1)]


def power_mw(day, hour):
    return 3 + day.month / 4 + day.year % 2 + hour / 16


def lines(cells, per_hour=1):
    """A row for each reading. Those within an hour differ, and their mean is `power_mw`."""
    return [
        f"{cells(day, hour, k)},{power_mw(day, hour) + (k - (per_hour - 1) / 2) / 8}"
        for day in DATES
        for hour in range(24)
        for k in range(per_hour)
    ]


@pytest.fixture
def run(tmp_path):
    def import_lines(*files, names=("a", "b", "c"), encoding="utf-8", **options):
        paths = [tmp_path / f"{name}.csv" for name in names[: len(files)]]
        for path, file_lines in zip(paths, files, strict=True):
            path.write_bytes("\n".join(file_lines).encode(encoding))
        return import_series("mine", "el-hierro", paths, **options)

    return import_lines


def assert_whole(report, factor=1, series="demand_mw"):
    assert list(report.scenarios) == list(map(str, DATES))
    for day in DATES:
        assert getattr(report.scenarios[str(day)], series) == pytest.approx(
            [factor * power_mw(day, h) for h in range(24)]
        )
    assert not any(word in str(report) for word in ("Filled", "twice", "once"))


@pytest.mark.parametrize(
    ("header", "cells", "per_hour"),
    [
        ("Year,Month,Day,Hour", lambda d, h, k: f"{d.year},{d.month},{d.day},{h + 1}", 1),
        ("Hora,Día,Mes,Año", lambda d, h, k: f"{h},{d.day},{['enero', 'febrero'][d.month - 1]},{d.year}", 1),
        ("Year,Month,Day,Time", lambda d, h, k: f"{d.year},{d.month},{d.day},{h}:{30 * k:02}", 2),
        ("Year,Month,Day,Hour,Minute", lambda d, h, k: f"{d.year},{d.month},{d.day},{h},{15 * k}", 4),
        ("Year,Month,Day,Period", lambda d, h, k: f"{d.year},{d.month},{d.day},{12 * h + k + 1}", 12),
        ("Year,Day of year,Hour", lambda d, h, k: f"{d.year},{d.timetuple().tm_yday},{h}", 1),
        ("Year,Hour", lambda d, h, k: f"{d.year},{24 * (d.timetuple().tm_yday - 1) + h + 1}", 1),
        ("Date,Hour,Minute", lambda d, h, k: f"{d},{h},{10 * k:02}", 6),
        ("Date,Hour,Minute", lambda d, h, k: f"{d},{h + 1},{15 * k + 15}", 4),
        ("Date,Minute", lambda d, h, k: f"{d},{60 * h + 30 * k}", 2),
        ("Date,Period", lambda d, h, k: f"{d},{2 * h + k + 1}", 2),
        ("Date,Period", lambda d, h, k: f"{d},{4 * h + k}", 4),
        ("Date,Hour", lambda d, h, k: f"{d},{2 * h + k + 1}", 2),
        ("Date,Hour,Interval", lambda d, h, k: f"{d},{h + 1},{k + 1}", 4),
        ("Date,Hour,Period", lambda d, h, k: f"{d},{h},{2 * h + k + 1}", 2),
        (",hour,day", lambda d, h, k: f"{d} {h:02}:{10 * k:02}:00,{h + 1},{d.day}", 6),
        (",date,hour", lambda d, h, k: f"{30_000 + h},{d},{h}", 1),
        ("id,", lambda d, h, k: f"7,{d} {h}:00", 1),
        ("time,Year,Month,Period", lambda d, h, k: f"{d} {h}:00,{d.year},{d.month},{1 + h // 8}", 1),
        ("Date,Period", lambda d, h, k: f"{d} {h}:{30 * k:02},{1 + h // 8}", 2),
        ("Date,Hour,Period", lambda d, h, k: f"{d},{h},{'peak' if h > 8 else 'valley'}", 1),
        ("Period", lambda d, h, k: f"{d}T{h:02}:00", 1),
    ],
)
def test_time_in_any_columns(run, header, cells, per_hour):
    assert_whole(run([f"{header},Load", *lines(cells, per_hour)]))


def test_days_with_no_year_and_dates_that_are_none(run):
    report = run(["Month,Day,Hour,Load", *lines(lambda d, h, k: f"{d.month},{d.day},{h}")[:48]])
    assert list(report.scenarios) == ["01-31", "02-01"]
    with pytest.raises(InputError, match=r"line 26.*'2021-02-31' is not a date"):
        run(["Year,Month,Day,Hour,Load", *lines(lambda d, h, k: f"{d.year},{d.month},31,{h}")])


@pytest.mark.parametrize(
    ("day", "last", "hours"), [("2021-01-12", 23, 24), ("2021-03-28", 23, 23), ("2021-10-31", 25, 25)]
)
@pytest.mark.parametrize("per_hour", [1, 2])
def test_a_numbered_day_is_short_or_long_only_if_some_clock_changed(run, day, last, hours, per_hour):
    report = run(["date,period,demand", *(f"{day},{k + 1},4" for k in range(last * per_hour))])
    assert report.scenarios[day].demand_mw.tolist() == [4] * hours
    assert ("Filled" in str(report)) == (last < hours)


def test_a_25th_hour_on_a_plain_day_is_refused(run):
    with pytest.raises(InputError, match="line 26: 2021-01-12 has a 25th hour"):
        run(["date,hour,demand", *(f"2021-01-12,{hour},4" for hour in range(25))])


@pytest.mark.parametrize(
    "titles",
    [
        [str(h + 1) for h in range(24)],
        [f"H{h:02}" for h in range(24)],
        [f"{h:02}:{m:02}" for h in range(24) for m in (0, 30)],
        [str(k + 1) for k in range(96)],
    ],
)
def test_a_column_for_each_hour(run, titles):
    per_hour = len(titles) // 24
    rows = [
        ",".join([str(day), *(str(power_mw(day, k // per_hour)) for k in range(len(titles))), "99"]) for day in DATES
    ]
    wide = [",".join(["Date", *titles, "Total"]), *rows]
    assert_whole(run(wide))
    assert_whole(run(wide, wide, names=("2021", "wind_2021")), series="wind_mw")
    assert_whole(run(wide, wide, names=("2021", "roofs"), columns={"solar": "roofs"}), series="solar_mw")


def sites(names=("North", "South", "East"), scales=(1, 0.5, 0.25)):
    return ["Site,time,Load"] + [
        f"{name},{day} {hour}:00,{scale * power_mw(day, hour)}"
        for day in DATES
        for hour in range(24)
        for name, scale in zip(names, scales, strict=True)
    ]


@pytest.mark.parametrize(("value", "factor"), [("south", 0.5), (["North", "East"], 1.25), ("*", 1.75), ("*th", 1.5)])
def test_sites_are_picked_or_added_up(run, value, factor):
    assert_whole(run(sites(), where={"site": value}), factor)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        (sites(), {}, r"column 'Site' \(North, South, East\) tells apart.*lines 2, 3, 4.*--where 'Site=North'"),
        (sites(scales=(1, 1, 1)), {}, "column 'Site'"),
        (sites(names=(1, 2, 3)), {}, "column 'Site'"),
        ([row for k, row in enumerate(sites()) if k < 10 or "North" in row], {}, "column 'Site'"),
        (sites(), {"where": {"Site": "Nort"}}, "no row has 'Nort'.*Did you mean 'North'"),
        (["time,Load", *lines(lambda d, h, k: f"{d} {h}:00")], {"where": {"Site": "A"}}, r"titled 'Site' \(--where\)"),
    ],
)
def test_a_column_that_tells_rows_apart_is_never_averaged_away(run, file, options, message):
    with pytest.raises(InputError, match=message):
        run(file, **options)


def test_a_time_that_one_site_lacks_is_missing_and_not_smaller(run):
    report = run([row for k, row in enumerate(sites()) if k != 17], where={"Site": "*"})
    assert report.scenarios["2021-01-31"].demand_mw[5] == pytest.approx(1.75 * power_mw(DATES[0], 5))
    assert "Filled" in str(report)


def test_a_flag_for_the_doubled_hour_is_named(run):
    rows = [f"2021-10-31,{hour},N,4" for hour in range(24)] + ["2021-10-31,1,Y,5"]
    assert "'Repeated' (N, Y)" in run(["date,hour,Repeated,demand", *rows]).warnings[0]


@pytest.mark.parametrize("wind", [["Farm A (kW)", "farm b"], "Farm*"])
def test_several_farms_add_up_each_in_its_own_unit(run, wind):
    rows = lines(lambda d, h, k: f"{d} {h}:00,{250 * power_mw(d, h)},{power_mw(d, h) / 2}")
    file = ["time,Farm A (kW),Farm B,Load", *rows]
    assert_whole(run(file, columns={"wind": wind}), 0.75, "wind_mw")
    with pytest.raises(InputError, match="no column is titled 'Farm C'"):
        run(file, columns={"wind": ["Farm B", "Farm C"]})


def test_numbers_as_titles_and_columns_with_none(run):
    rows = [f"{row},1,1,1" for row in lines(lambda d, h, k: f"{d} {h}:00")]
    assert_whole(run(["time,1,2,3,4", *rows], columns={"demand": "1"}))
    report = run(["time,demand,,,", *rows])
    assert "no titles" in str(report)
    assert_whole(report)
    with pytest.raises(InputError, match="4 cells, but the header on line 1 has 3"):
        run(["time,demand,", "2021-01-05 00:00,4,5,"])


@pytest.mark.parametrize(
    "months",
    [
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "jan fev mar abr mai jun jul ago set out nov dez",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    ],
)
@pytest.mark.parametrize("form", ["14-{}-2021", "martes 14 de {} de 2021", "mar. 14 {} 2021", "terça-feira 14/{}/21"])
def test_month_names_in_spanish_portuguese_and_french(run, months, form):
    rows = [f"{form.format(month)} {hour}:00;4" for month in months.split() for hour in range(24)]
    assert list(run(["time;demand", *rows], encoding="cp1252").scenarios) == [f"2021-{m:02}-14" for m in range(1, 13)]


def test_negative_readings_are_counted_and_can_be_taken_as_missing(run):
    file = ["time,demand,wind", *(f"2021-01-05 {h}:00,4,{-9999 if h in (5, 9) else 1}" for h in range(24))]
    with pytest.raises(InputError, match=r"2 readings, on lines 7, 11.*--negative-as-missing"):
        run(file)
    assert run(file, negative_as_missing=True).scenarios["2021-01-05"].wind_mw.tolist() == [1] * 24


@pytest.mark.parametrize(("day", "hours"), [("2023-10-29", 25), ("2023-03-26", 23)])
@pytest.mark.parametrize("zone", ["Atlantic/Azores", "Atlantic/Canary"])
@pytest.mark.parametrize("per_hour", [1, 4])
def test_periods_that_end_at_a_clock_change_keep_their_day(run, day, hours, zone, per_hour):
    start = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    steps = range(-24 * per_hour, (hours + 24) * per_hour)
    rows = [
        f"{(start + timedelta(hours=(k + 1) / per_hour)).astimezone(ZoneInfo(zone))},{4 + k // per_hour / 64}"
        for k in steps
    ]
    report = run(["time,demand", *rows], period_end=True)
    assert [scenario.hours for scenario in report.scenarios.values()] == [24, hours, 24]
    assert report.scenarios[day].demand_mw.tolist() == [4 + k / 64 for k in range(hours)]


@pytest.mark.parametrize(
    ("name", "options", "days", "energy_mwh"),
    [
        ("ymd_34_days", {}, 34, 2592),
        ("last_hour_missing", {}, 3, 288),
        ("date_hour_minute", {}, 2, 204),
        ("untitled_time", {}, 2, 204),
        ("long_sites", {"where": {"Territoire": "B"}}, 1, 120),
        ("period48", {}, 2, 192),
        ("period48", {"columns": {"hour": "Period"}}, 2, 192),
        ("numbered_titles", {"columns": {"demand": "1"}}, 1, 96),
        ("wide_hours", {}, 3, 370.8),
        ("mac_roman", {}, 1, 96),
        ("blank_titles", {}, 1, 96),
        ("meter_reset", {"negative_as_missing": True}, 1, 96),
    ],
)
def test_each_sample_file_gives_its_days_and_energy(name, options, days, energy_mwh):
    found = import_series("mine", "el-hierro", CASES / f"{name}.csv", **options).scenarios
    assert (len(found), sum(day.demand_mw.sum() for day in found.values())) == (days, pytest.approx(energy_mwh))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "per_hour"), [("DAY_AHEAD", 1), ("REAL_TIME", 12)])
def test_the_rts_wind_files_import_as_published(shared, tmp_path, name, per_hour):
    wind = shared / f"rts-gmlc/{name}_wind.csv"
    pd.DataFrame({"time": pd.date_range("2020", periods=8784, freq="h"), "demand": 200}).to_csv(tmp_path / "load.csv")
    system = "lanzarote-fuerteventura"
    farms = [f"--column=wind={farm}_WIND_1" for farm in (309, 317)]
    assert (
        "366 days"
        in fcuc("import", "rts", "--system", system, "--profiles", tmp_path / "load.csv", wind, *farms).stdout
    )
    days = import_series("rts", system, [tmp_path / "load.csv", wind], columns={"wind": "*_WIND_*"}).scenarios
    published_mw = pd.read_csv(wind).iloc[:, 4:].sum(axis=1).to_numpy().reshape(-1, per_hour).mean(axis=1)
    assert np.concatenate([day.wind_mw for day in days.values()]) == pytest.approx(published_mw)


@pytest.mark.parametrize(
    ("header", "time", "options"),
    [
        ("date,time", lambda d, h: f"{d},{(h + 1) % 24:02}:00", {}),
        ("date,time", lambda d, h: f"{d},{(h + 1) % 24:02}:00", {"period_end": True}),
        ("time", lambda d, h: f"{d} {h:02}:59", {"period_end": True}),
        ("time", lambda d, h: f"{d} {h:02}:59:59", {"period_end": True}),
        ("date,hour", lambda d, h: f"{d},{h:02}:00-{h + 1:02}:00", {}),
        ("time", lambda d, h: f"{d} {h}:00 - {(h + 1) % 24}:00", {"period_end": True}),
        ("time", lambda d, h: f"{d} {h:02}:00-01:00", {}),
        (
            "time (UTC)",
            lambda d, h: pd.Timestamp(f"{d} {h}:00") - pd.Timedelta(hours=1),
            {"timezone": "Atlantic/Canary"},
        ),
    ],
)
def test_periods_given_by_their_end_their_range_or_in_utc(run, header, time, options):
    rows = [f"{time(f'2017-07-{day}', hour)},{4 + hour / 10}" for day in (14, 15) for hour in range(24)]
    days = run([f"{header},demand", *rows], **options).scenarios
    assert list(days) == ["2017-07-14", "2017-07-15"]
    assert all(day.demand_mw.tolist() == pytest.approx([4 + hour / 10 for hour in range(24)]) for day in days.values())
