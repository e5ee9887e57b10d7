"""The inertia that a store's converter gives, which its power caps."""

import dataclasses
import warnings

import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.folder import rescore
from tests.support.helpers import STORED, battery, system_of, unit

TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))
ROTOR_HASHES = "e6e4d2b133e8a75e", "dd1bc34127475120"


def test_a_converters_inertia_counts_only_within_its_power():
    tiny = battery(power_mw=0.01, inertia_mw_s_per_hz=4)
    with pytest.warns(UserWarning, match=r"only 0\.004 of its 4 MW s/Hz.*synchronous = true"):
        capped = dataclasses.replace(TRIO, stores=[tiny])
    rotor = dataclasses.replace(TRIO, stores=[dataclasses.replace(tiny, synchronous=True)])
    assert fb.initial_rocof(capped, [8, 4, 0])[0] == pytest.approx(8 / 4.004)
    assert fb.initial_rocof(rotor, [8, 4, 0])[0] == pytest.approx(8 / 8)
    assert fb.optimal_ufls(capped, [8, 4, 0]) == pytest.approx(fb.optimal_ufls(TRIO, [8, 4, 0]), abs=0.02)
    # These are the hashes from before the cap.
    assert (rotor.content_hash, rotor.dynamics_hash) == ROTOR_HASHES
    assert not {capped.content_hash, capped.dynamics_hash} & set(ROTOR_HASHES)
    assert dataclasses.replace(TRIO, stores=[battery(inertia_mw_s_per_hz=0.8)]).content_hash == "7cc2f9594ae6b150"


def test_a_run_from_before_the_cap_opens_and_lists_its_corrected_figures():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        count, differences = rescore(STORED / "run-v1-uncapped")
    assert count == 1
    assert any("unavoidable_ufls_mw" in difference.text for difference in differences)
