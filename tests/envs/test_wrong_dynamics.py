"""With `dynamics_error`, an environment plays its events as the scorer does."""

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.envs import schedule_to_actions
from tests.support.helpers import (
    load_first_hours,
)


@pytest.mark.parametrize("shedding", ["optimal", "relays"])
@pytest.mark.parametrize("env_id", ["Commit-v0", "Dispatch-v0", "Fleet-v0"])
def test_wrong_dynamics_change_the_events_alone_and_the_return_is_minus_the_score(env_id, shedding):
    day = load_first_hours("la-palma/day-200", 4)
    plan_mw = fb.solve(day, "no-reserve").schedule
    actions = {"Commit-v0": plan_mw > 0, "Dispatch-v0": schedule_to_actions(day, plan_mw), "Fleet-v0": [0] * 4}[env_id]
    seen = []
    for error in (0, 0.2):
        env = gym.make(
            f"fcuc_bench/{env_id}", scenario=day, forecast_error=True, shedding=shedding, dynamics_error=error
        )
        env.reset(seed=7)
        steps = [(env.look_ahead([action]).reward, *env.step(action)) for action in actions]
        found = fb.score(env.realised_scenario(), env.schedule_mw, dynamics_error=error, seed=7)
        assert sum(step[2] for step in steps) == pytest.approx(-found.total_cost_eur)
        charged_mw = found.relay_shed_mw if shedding == "relays" else found.simulated_ufls_mw
        assert found.blackouts or sum(step[5]["cost_ufls_mw"] for step in steps) == pytest.approx(charged_mw)
        seen.append((np.concatenate([np.r_[step[0], step[1]] for step in steps]), found))
    (nominal, filed), (wrong, drawn) = seen
    assert (nominal == wrong).all() and filed.violations == drawn.violations
    assert filed.operation_cost_eur == drawn.operation_cost_eur and filed.ufls_cost_eur != drawn.ufls_cost_eur
