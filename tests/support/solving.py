"""Drawn days that are small enough for brute force, and the check of a solution against its optimum."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.solver.search import commitments

PRICES = st.sampled_from([0, 1e5, 1e6])


@st.composite
def small_days(draw):
    """Two or three hours of three or four units, with or without ramps."""
    system = draw(testing.systems(3, 4, ramps=draw(st.booleans())))
    return draw(testing.scenarios(system, 2, 3))


@st.composite
def light_days(draw, most_units=4):
    """One or two hours, often with less net demand, so that more of them are feasible under strict formulations."""
    system = draw(testing.systems(3, most_units, ramps=draw(st.booleans())))
    day = draw(testing.scenarios(system, 1, 2))
    share = draw(st.sampled_from([1, 0.7]))
    return dataclasses.replace(day, demand_mw=day.wind_mw + day.net_demand_mw * share)


def as_large_fleet():
    """Return a context in which a small fleet is solved by the searches for large ones."""
    return mock.patch.object(commitments, "MAX_COMMITMENTS", 0)


def assert_optimum(day, solution, optimum_eur):
    """Check that a solution is valid and proven at this optimum, or says "infeasible" if the optimum is infinite."""
    if optimum_eur == np.inf:
        assert (solution.status, solution.schedule) == ("infeasible", None)
        return
    assert solution.status == "optimal"
    assert solution.objective_eur == pytest.approx(optimum_eur, rel=1e-4)
    assert solution.bound_eur <= optimum_eur + 0.02
    assert fb.score(day, solution.schedule).violations == []


def assert_valid_heuristic(day, solution, optimum_eur):
    """Check that a solution's schedule, if it has one, is valid, and that its bound and cost enclose the optimum."""
    if solution.schedule is not None:
        assert fb.score(day, solution.schedule).violations == []
        assert solution.bound_eur <= optimum_eur + 0.02 <= solution.objective_eur * (1 + 1e-4) + 0.04
