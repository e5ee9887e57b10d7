import dataclasses
import pickle
import re

import openpyxl
import pytest
from pydantic import ValidationError

from fcuc_bench.errors import InputError
from fcuc_bench.model import Limits, Plant, Relay, Store, System, Unit
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.model.system import PublishedTobit
from fcuc_bench.scenarios.system_files import read_unit_table
from fcuc_bench.scenarios.systems import load_system
from tests.support.helpers import LIMITS, ROOT, system_of, unit

STORED = ROOT / "tests" / "stored" / "system-v1.toml"
TOML = STORED.read_text(encoding="utf-8")
UNITS = """\
name,p_min_mw,p_max_mw,rating_mva,inertia_s,gain_pu,a1_s,a2_s2,b1_s,no_load_eur_per_h,block1_eur_per_mwh,\
block2_eur_per_mwh,start_after_1h_eur,start_after_2h_eur,min_up_h,min_down_h,ramp_up_mw_per_h,\
ramp_down_mw_per_h,outages_per_year,source,assumed
North,1,4,5,3,20,8,0.5,1,50,80,85,200,250,3,2,2,2.5,3,Synthetic,inertia_s
South,1,4,5,3,20,8,,,55,90,,200,,,,,,,,
Spare,0.5,3,4,5,20,5,,,90,120,,100,,,,,,,,
"""


@pytest.fixture
def load(tmp_path):
    def load_text(text, encoding="utf-8"):
        (tmp_path / "island.toml").write_bytes(text.encode(encoding))
        return load_system(tmp_path / "island.toml")

    return load_text


@pytest.fixture
def load_with_table(tmp_path, load):
    def load_table(text, encoding="utf-8"):
        if text is not None:
            (tmp_path / "units").write_bytes(text.encode(encoding))
        return load('units = "units"\n' + TOML[: TOML.index("[[units]]")])

    return load_table


def test_a_version_1_file_still_opens_whole():
    system = load_system(STORED)
    assert system.content_hash == "e6be724a702d7c3c"
    assert system.units[0].start_eur == (200, 250)
    assert system.units[0].assumed == ("inertia_s",)
    assert (system.name, system.source, system.nominal_hz, len(system.relays)) == ("islet", "Synthetic", 60, 2)


def test_the_guide_lists_every_field():
    reference = ROOT / "docs" / "reference"
    guide = "".join((reference / page).read_text(encoding="utf-8") for page in ("systems.md", "devices.md"))
    records = (System, Unit, Store, Plant, Relay, Limits, ForecastError, PublishedTobit)
    assert not [f.name for record in records for f in dataclasses.fields(record) if f"`{f.name}`" not in guide]


@pytest.mark.parametrize(("page", "units"), [("how-to/own-island.md", 2), ("reference/system-files.md", 11)])
def test_the_guides_example_loads(load, page, units):
    guide = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert len(load(re.search(r"```toml\n(.*?)```", guide, re.DOTALL)[1]).units) == units


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_system_file_reads_in_any_encoding(load, encoding):
    assert load(TOML.replace("islet", "São Tomé").replace("\n", "\r\n"), encoding).name == "São Tomé"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min_up_h", "min_upp_h", "unit 'North', min_upp_h: unknown key. Did you mean 'min_up_h'"),
        ("damping_pu", "dampin_pu", "dampin_pu: unknown key. Did you mean 'damping_pu'"),
        ("inertia_s = 5.0", "inertia_s = 5.0\nufls_eur_per_mw = 1", "unit 'Spare', ufls_eur_per_mw: .*above the first"),
        ("p_min_mw = 0.5", "p_min_mw = 3.5", r"unit 'Spare'.*p_min_mw \(3.5\) is above p_max_mw"),
        ("ramp_up_mw_per_h = 2.0", "ramp_up_mw_per_h = 0.5", "unit 'North'.*ramp_up_mw_per_h.*never start"),
        ("ramp_down_mw_per_h = 2.5", "ramp_down_mw_per_h = 0.5", "unit 'North'.*ramp_down.*never stop"),
        ("[80.0, 85.0]", "[85.0, 80.0]", "unit 'North'.*block_eur_per_mwh.*not convex"),
        ("a2_s2 = 0.5", "a2_s2 = 50.0", "unit 'North'.*unstable.*a2_s2"),
        ("rating_mva = 4.0\n", "", "unit 'Spare', rating_mva: this key is required"),
        ("inertia_s = 5.0", "inertia_s = nan", "unit 'Spare', inertia_s"),
        ('name = "Spare"', 'name = "north"', "2 units have the name 'north'"),
        ("format_version = 1", "format_version = 2", "reads version 1"),
        ("format_version = 1", "", "format_version is missing"),
        ("nominal_hz = 60.0", "nominal_hz = 60,0", "not valid TOML.*line 7"),
    ],
)
def test_bad_systems_are_refused_by_unit_and_field(load, old, new, message):
    with pytest.raises(InputError, match=f"island.toml.*{message}"):
        load(TOML.replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "Unités, 2024\n\n" + text.replace(",", " \t ").replace("p_max_mw", "P max (MW)"),
        lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
        lambda text: text.replace("assumed\n", "assumed,Notes\n,MW,MW,MVA,s,pu,s,s2,s,€/h,EUR/MWh\n"),
    ],
)
def test_a_unit_table_gives_the_same_system(load_with_table, change, encoding):
    assert load_with_table(change(UNITS), encoding) == load_system(STORED)


def test_units_may_come_from_a_workbook(tmp_path, load_with_table):
    book = openpyxl.Workbook()
    for line in UNITS.splitlines():
        book.active.append([float(cell) if cell[:1].isdigit() else cell or None for cell in line.split(",")])
    book.save(tmp_path / "units")
    assert load_with_table(None) == load_system(STORED)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min_up_h", "min_upp_h", "unknown column 'min_upp_h'. Did you mean 'min_up_h'"),
        ("block2_eur", "blok2_eur", "Did you mean 'block2_eur_per_mwh'"),
        ("block2_eur", "block3_eur", "the column 'block2_eur_per_mwh' is missing"),
        ("gain_pu", "notes", "the column 'gain_pu' is missing"),
        ("b1_s", "A1 s", "two columns give a1_s"),
        ("South,1,4", "South,1,", "unit 'South', line 3, column 'p_max_mw': the cell is empty"),
        ("50,80,85", "50,,85", "unit 'North', line 2, column 'block1_eur_per_mwh': the cell is empty"),
        ("South,1,4", "South,1,4 MW", "unit 'South', line 3, column 'p_max_mw': '4 MW' is not a number"),
        ("assumed\n", "assumed\n,kW,kW\n", "line 2"),
        ("South,1,4", "South,5,4", "unit 'South'.*p_min_mw.*above p_max_mw"),
        ("50,80,85", "50,85,80", "unit 'North'.*not convex"),
        ("250,3,2", "250,-2,2", "unit 'North', min_up_h"),
    ],
)
def test_bad_unit_tables_are_refused_by_unit_and_field(load_with_table, old, new, message):
    with pytest.raises(InputError, match=message):
        load_with_table(UNITS.replace(old, new))


def test_la_palmas_table_gives_the_built_in_units(shared):
    rows = read_unit_table(shared / "la-palma" / "units.csv")
    for row, built_in in zip(rows, load_system("la-palma").units, strict=True):
        read = Unit(**row)
        assert all(getattr(read, field) == getattr(built_in, field) for field in row.keys() - {"start_eur"})
        assert all(read.start_cost_eur(hours) == built_in.start_cost_eur(hours) for hours in range(1, 10))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: unit("A", p_min_mw=20), r"Unit 'A': p_min_mw \(20\) is above p_max_mw"),
        (lambda: unit("A", pmax=2), "Unit 'A': pmax: unknown key"),
        (lambda: unit("A", start_eur=5), "start_eur: must be a list"),
        (lambda: Unit("A"), "by its key"),
        (lambda: dataclasses.replace(LIMITS, lowest_hz=-1), "Limits: lowest_hz: must be greater than 0; found -1"),
        (lambda: system_of(unit("A")), "System 'test': units: must have at least 2 items"),
        (lambda: system_of({"name": "A"}, unit("B")), "unit 'A', p_min_mw: this key is required"),
        (lambda: Relay(block="a"), "Relay: frequency_hz: this key is required"),
    ],
)
def test_a_bad_record_is_an_input_error_and_pydantics_too(make, message):
    with pytest.raises(InputError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValidationError)
    assert caught.value.errors()
    assert "pydantic" not in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_droop_in_the_place_of_a_gain_draws_a_warning():
    with pytest.warns(UserWarning, match="Unit 'A': gain_pu is 0.05.*1 / droop: 20"):
        unit("A", gain_pu=0.05)
    assert unit("A", gain_pu=0).gain_pu == 0
