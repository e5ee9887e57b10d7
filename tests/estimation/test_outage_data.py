"""The data set of simulated outages."""

import dataclasses
import json

import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.estimation import outage_data, outage_features
from fcuc_bench.estimation.sampling import draw_points
from tests.support.helpers import fcuc, system_of, unit

LA_PALMA = fb.load_system("la-palma")
OUTPUTS = [f"output_{name}_mw" for name in LA_PALMA.unit_names]


@pytest.fixture(scope="module")
def tables():
    return outage_data(LA_PALMA, 6000)


def test_splits_share_no_dispatch_whatever_their_seeds_and_sizes(tables):
    other = outage_data(LA_PALMA, 3000, seed=1)
    dispatches = {name: {*map(tuple, pd.concat([tables[name], other[name]])[OUTPUTS].to_numpy())} for name in tables}
    assert sum(map(len, dispatches.values())) == len(set.union(*dispatches.values()))
    assert [round(len(table) / 600) for table in tables.values()] == [7, 1, 1, 1]
    assert not other["test"].equals(tables["test"][: len(other["test"])])
    smaller = outage_data(LA_PALMA, 600)["train"]
    pd.testing.assert_frame_equal(smaller, tables["train"][: len(smaller)])


def test_labels_are_the_simulators(tables):
    rows = tables["train"].sample(60, random_state=0)
    assert rows.never_recovers.any()
    for _, row in rows.iterrows():
        dispatch_mw = row[OUTPUTS].to_numpy(float)
        lost = LA_PALMA.unit_index(row.lost)
        free = fb.simulate_outage(LA_PALMA, dispatch_mw, lost, row.demand_mw, relays=False, duration_s=600).frequency_hz
        assert row.nadir_hz == pytest.approx(free[:30_001].min(), abs=0.01)
        assert row.never_recovers == (free[-1] < 48) or abs(row.reserve_mw - row.lost_mw) < 0.05
        assert row.relay_shed_mw == fb.simulate_outage(LA_PALMA, dispatch_mw, lost, row.demand_mw).shed_mw
        assert row.optimal_ufls_mw == fb.optimal_ufls(LA_PALMA, dispatch_mw)[lost] >= row.unavoidable_ufls_mw - 1e-4
        assert row[["inertia_mw_s", "gain_mw", "lost_mw", "reserve_mw"]].tolist() == pytest.approx(
            outage_features(LA_PALMA, dispatch_mw)[lost]
        )


def test_points_are_valid_some_are_cheap_and_the_shifted_ones_have_more_wind(tables):
    everything = pd.concat(tables.values())
    dispatch_mw = everything[OUTPUTS].to_numpy()
    assert ((dispatch_mw == 0) | ((dispatch_mw >= LA_PALMA.p_min_mw) & (dispatch_mw <= LA_PALMA.p_max_mw))).all()
    assert everything.rocof_hz_per_s.max() <= 2.5 + 1e-9
    wind = {name: (1 - table[OUTPUTS].sum(axis=1) / table.demand_mw).mean() for name, table in tables.items()}
    assert wind["shifted"] > wind["test"] + 0.1
    expensive_share = (everything.output_G11_mw > 0).groupby(everything.kind, observed=True).mean()
    assert expensive_share["scheduled"] < expensive_share["uniform"] / 3


def test_a_system_with_few_dispatches_or_none_and_bad_sizes():
    fixed = system_of(*(unit(f"G{i}", p_min_mw=4 + i / 10, p_max_mw=4 + i / 10) for i in range(8)), peak_demand_mw=30)
    assert 0 < len(draw_points(fixed, "train", 10_000, 0).demand_mw) < 256
    with pytest.raises(fb.InputError, match="found no dispatch"):
        outage_data(dataclasses.replace(LA_PALMA, peak_demand_mw=1), 100)
    with pytest.raises(fb.InputError, match="from 10 to 5,000,000"):
        outage_data(LA_PALMA, 10**9)


def test_fcuc_outages_writes_the_same_tables_and_spares_other_files(tables, tmp_path):
    assert fcuc("outages", "la-palma", "--outages", 6000, "--out", tmp_path / "data").returncode == 0
    written = pd.read_csv(tmp_path / "data/shifted.csv")
    pd.testing.assert_frame_equal(
        written, tables["shifted"].astype({"kind": str, "lost": str}), atol=1e-6, check_dtype=False
    )
    assert json.loads((tmp_path / "data/outages.json").read_text(encoding="utf-8"))["rows"]["shifted"] == len(written)
    (tmp_path / "train.csv").write_text("mine", encoding="utf-8")
    assert "did not write" in fcuc("outages", "la-palma", "--out", tmp_path).stderr
