"""What a second core compiles on a first run, while the command itself compiles what it needs sooner."""

import fcuc_bench as fb


def rehearse_scoring() -> None:
    island = fb.load_system("la-palma")
    hour = island, island.p_min_mw, island.p_min_mw.sum()
    fb.relay_shed(*hour)
    fb.optimal_ufls(*hour)
