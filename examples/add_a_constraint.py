"""From one added constraint to a leaderboard row: a floor on inertia, in the place of a reserve requirement."""

import fcuc_bench as fb

LEAST_INERTIA_MW_S_PER_HZ = 1.2


def inertia_floor(scenario: fb.Scenario) -> fb.Solution:
    """Solve the day with no reserve, but with a minimum of inertia online in every hour."""
    built = fb.build_model(scenario, "no-reserve")
    inertia = scenario.system.inertia_mw_s_per_hz.tolist()
    for commitment in built.on:  # One binary variable for each unit, in each hour.
        online_inertia = sum(unit_inertia * on for unit_inertia, on in zip(inertia, commitment, strict=True))
        built.model.add_linear_constraint(online_inertia >= LEAST_INERTIA_MW_S_PER_HZ)
    return built.solve("highs", time_limit=10)


run = fb.bench([inertia_floor, "no-reserve", "standard"], ["la-gomera/day-016"], out="constraint-run")
print(run.leaderboard[["method", "gap_pct", "violations"]].round(2))
