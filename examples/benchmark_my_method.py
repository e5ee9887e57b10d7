"""Put your own method on a leaderboard. Afterwards, `fcuc report my-run` writes a report on it."""

import fcuc_bench as fb


def cautious(scenario: fb.Scenario) -> fb.Solution:
    """Plan with a high price on UFLS. A method may return a Solution, or a schedule in MW by hour and unit."""
    return fb.solve(scenario, "tobit-certified", ufls_cost=300_000)


run = fb.bench([cautious, "standard", "tobit"], suite="quick", out="my-run")
print(run.leaderboard[["method", "gap_pct", "simulated_ufls_mw"]].round(2))
