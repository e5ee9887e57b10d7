"""What a second core compiles on a first run, while the command itself compiles what it needs sooner."""

import numpy as np

import fcuc_bench as fb


def rehearse_scoring() -> None:
    """A kernel's callees are found one by one as it runs. Two are named here, so that two cores can share them."""
    from fcuc_bench.kernels.critical import find_critical
    from fcuc_bench.kernels.layout import pack
    from fcuc_bench.kernels.swing import Case, first_swing_stress
    from fcuc_bench.support.jit import compile_ahead

    island = fb.load_system("la-palma")
    hour = island, island.p_min_mw, island.p_min_mw.sum()
    fb.relay_shed(*hour)
    case, grid = Case._make(np.empty((0, 0)) for _ in Case._fields), pack(island).grid
    compile_ahead(first_swing_stress, case, grid)
    compile_ahead(find_critical, case, grid, False, np.empty(0))
    fb.optimal_ufls(*hour)
