"""`fb.bench` and `fcuc bench` fill one record of options, which is checked as it is made."""

import dataclasses
import inspect

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.options import Options
from fcuc_bench.cli.benchmarking import bench_command

DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options) if field.init}


def test_the_keywords_of_bench_are_the_options_with_the_same_defaults():
    keywords = {name: parameter.default for name, parameter in inspect.signature(fb.bench).parameters.items()}
    assert keywords == DEFAULTS | {"methods": None}


def test_every_flag_is_an_option_and_every_option_has_a_flag():
    flags = set(inspect.signature(bench_command).parameters)
    assert flags - {"methods", "scenario", "margin"} == DEFAULTS.keys() - {"margin_sigmas", "progress"}


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"track": "hourli"}, "Did you mean 'hourly'"),
        ({"jobs": 0}, "number of jobs"),
        ({"time_limit": -1}, "time limit"),
        ({"trips": True}, "only on the hourly track"),
        ({"shedding": "relays", "sweep": "shedding=optimal,relays"}, "both given and swept"),
        ({"drop_hz": 1, "sweep": "drop_hz=1,2"}, "both given and swept"),
        ({"track": "hourly", "tune_margin": True, "sweep": "margin_sigmas=1,2"}, "either given or tuned"),
    ],
)
def test_bad_options_are_refused_before_any_day_is_loaded(keywords, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.bench(suite="no-such-suite", **keywords)


@pytest.mark.parametrize(
    ("keywords", "seeds"),
    [
        ({}, [0]),
        ({"track": "hourly"}, [0, 1, 2]),
        ({"sweep": "dynamics_error=0,0.1"}, [0, 1, 2]),
        ({"track": "hourly", "seeds": np.array([5, 0, 5])}, [5, 0]),
    ],
)
def test_there_are_three_seeds_where_something_is_drawn_unless_seeds_are_given(keywords, seeds):
    assert Options(**keywords).seeds_for([fb.load_scenario("la-palma/day-200")]) == seeds
