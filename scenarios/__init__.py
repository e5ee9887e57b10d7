"""Systems, days, suites and importers."""

from typing import TYPE_CHECKING

from fcuc_bench.support.lazy import lazy_exports

if TYPE_CHECKING:
    from fcuc_bench.scenarios.imports.paper_days import import_paper
    from fcuc_bench.scenarios.imports.pglib import import_pglib
    from fcuc_bench.scenarios.imports.series import import_series
    from fcuc_bench.scenarios.registry import scenario_names, suite_names
    from fcuc_bench.scenarios.systems import system_names

__all__ = ["import_paper", "import_pglib", "import_series", "scenario_names", "suite_names", "system_names"]

__getattr__ = lazy_exports(
    __name__,
    imports__paper_days=["import_paper"],
    imports__pglib=["import_pglib"],
    imports__series=["import_series"],
    registry=["scenario_names", "suite_names"],
    systems=["system_names"],
)
