"""Content hashes never drift, so the models and weights that were stored under them are still found."""

import dataclasses
import shutil

import numpy as np
import pydantic.dataclasses
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.agents.weights import load_network, save_network, shipped_network
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.model.system import with_ufls_price
from tests.support.helpers import STORED, with_units

LA_PALMA = fb.load_system("la-palma")


def fields_of(record):
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def with_later_key(record, **changes):
    """Return the record as a later release would have it, with one more optional key."""

    @pydantic.dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
    class Later(type(record)):
        later_key: float = 1.0

    return Later(**fields_of(record) | changes)


def test_the_islands_hashes_are_those_of_the_first_release():
    names = "la-palma", "el-hierro", "la-gomera", "lanzarote-fuerteventura"
    hashes = "3754a438e293f431", "94d7083fce620826", "4ab7bf07aa39bc35", "00e79d5b4d96ad2d"
    assert tuple(fb.load_system(name).content_hash for name in names) == hashes


@pytest.mark.parametrize("part", ["system", "units", "relays", "limits", "forecast_error", "published_tobit"])
def test_a_later_key_changes_a_systems_hash_only_if_it_is_used(part):
    def hash_with(**changes):
        if part == "system":
            return with_later_key(LA_PALMA, **changes).content_hash
        old = getattr(LA_PALMA, part)
        new = (
            [with_later_key(old[0], **changes), *old[1:]] if isinstance(old, tuple) else with_later_key(old, **changes)
        )
        return dataclasses.replace(LA_PALMA, **{part: new}).content_hash

    assert hash_with() == hash_with(later_key=1.0) == LA_PALMA.content_hash != hash_with(later_key=2.0)


def test_a_later_key_changes_a_scenarios_hash_only_if_it_is_used():
    @dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
    class Later(fb.Scenario):
        later_key: np.ndarray | None = None

    day = fb.load_scenario("la-palma/day-200")
    unused = Later(**fields_of(day))
    used = Later(**fields_of(day))
    vars(used)["later_key"] = np.ones(2)
    assert unused.content_hash == day.content_hash != used.content_hash


def test_an_estimator_serves_the_same_dynamics_at_any_prices(home):
    repriced = with_ufls_price(with_units(LA_PALMA, no_load_eur_per_h=7, start_eur=(5,), outages_per_year=9), 3e5)
    day = dataclasses.replace(fb.load_scenario("la-palma/day-200"), system=repriced)
    for name in ("refit", "certified"):
        original_model = fb.load_estimator(LA_PALMA, name)
        repriced_model = fb.load_estimator(repriced, name)
        assert dataclasses.replace(original_model, system=repriced) == repriced_model
    assert not home.exists()
    assert fb.solve(day, "tobit", estimator=original_model, gap=0.01).schedule is not None


@pytest.mark.parametrize("change", [{"p_min_mw": 1}, {"inertia_s": 3}, {"a1_s": 30}])
def test_other_dynamics_or_limits_need_another_estimator(change):
    day = dataclasses.replace(fb.load_scenario("la-palma/day-200"), system=with_units(LA_PALMA, **change))
    with pytest.raises(fb.InputError, match="other parameters"):
        fb.solve(day, "tobit", estimator=fb.load_estimator(LA_PALMA, "certified"))


def test_a_model_that_the_first_release_saved_still_comes_first(home):
    shutil.copytree(STORED / "models-v1", home / "models")
    for system in (LA_PALMA, with_ufls_price(LA_PALMA, 1e6)):
        assert fb.load_estimator(system, "refit").a_hz_per_s == pytest.approx(1.515369)


def test_weights_serve_any_ufls_price_but_no_other_cost(tmp_path):
    day = fb.load_scenario("la-palma/day-200")
    assert fb.solve(at_ufls_price(day, 123.0), "ppo").status == "feasible"
    with pytest.raises(fb.InputError, match="trained for la-palma"):
        fb.solve(dataclasses.replace(day, system=with_units(LA_PALMA, no_load_eur_per_h=7)), "ppo")
    odd = {"system_hash": with_ufls_price(LA_PALMA, 777.0).content_hash, "ufls_eur_per_mw": 777.0}
    save_network(tmp_path / "weights.npz", dataclasses.replace(shipped_network("ppo-la-palma"), **odd))
    load_network(tmp_path / "weights.npz").check_system(LA_PALMA)
