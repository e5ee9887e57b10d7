"""From your own method to a leaderboard. Then: fcuc report my-run"""

import fcuc_bench as fb


def cautious(scenario: fb.Scenario) -> fb.Solution:
    """Any function from a scenario to a schedule in MW, by hour and unit, or to a Solution."""
    return fb.solve(scenario, "tobit-certified", ufls_cost=300_000)


run = fb.bench([cautious, "standard", "tobit"], suite="quick", out="my-run")
print(run.leaderboard[["method", "gap_pct", "simulated_ufls_mw"]].round(2))
