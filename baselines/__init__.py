"""MIPs, heuristics, oracles and the trained policy. `fcuc_bench.solve` runs any of them."""
