"""Where islands and days come from: built-in files and climates, the `generator`, users' `imports`, and the registry.

`priority_list` is here too, since it gives every day its initial state.
"""

from typing import TYPE_CHECKING

from fcuc_bench.support.lazy import lazy_exports

if TYPE_CHECKING:
    from fcuc_bench.scenarios.generator.island_ranges import IslandRanges, Technology
    from fcuc_bench.scenarios.generator.islands import generate_island
    from fcuc_bench.scenarios.imports.paper_days import import_paper
    from fcuc_bench.scenarios.imports.pglib import import_pglib
    from fcuc_bench.scenarios.imports.series import import_series
    from fcuc_bench.scenarios.registry import scenario_names, suite_names
    from fcuc_bench.scenarios.systems import system_names

__all__ = [
    "IslandRanges",
    "Technology",
    "generate_island",
    "import_paper",
    "import_pglib",
    "import_series",
    "scenario_names",
    "suite_names",
    "system_names",
]

__getattr__ = lazy_exports(
    __name__,
    generator__islands=["generate_island"],
    generator__island_ranges=["IslandRanges", "Technology"],
    imports__paper_days=["import_paper"],
    imports__pglib=["import_pglib"],
    imports__series=["import_series"],
    registry=["scenario_names", "suite_names"],
    systems=["system_names"],
)
