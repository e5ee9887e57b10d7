# The public names. `__init__.py` reads this list, and imports each name when it is first used.

from .generator import IslandRanges as IslandRanges
from .generator import Technology as Technology
from .generator import generate_island as generate_island
from .imports.paper_days import import_paper as import_paper
from .imports.pglib import import_pglib as import_pglib
from .imports.series import import_series as import_series
from .registry import scenario_names as scenario_names
from .registry import suite_names as suite_names
from .systems import system_names as system_names
