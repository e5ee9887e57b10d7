"""Benchmark suite and Gymnasium environments for frequency-constrained unit commitment on islands.

Each folder says what it holds, and docs/architecture.md shows how they stack.
"""

import logging
import time
import warnings
from pathlib import Path

import gymnasium
import lazy_loader

from fcuc_bench._util.processes import import_in_children

# baselines, envs and scenarios are top-level folders of the repository, with symbolic links to them here. In a clone
# without symbolic links, as on Windows, the links are plain files, so Python must look in the repository's root too.
if (Path(__file__).parent / "envs").is_file():
    __path__.append(str(Path(__file__).parents[1]))

__version__ = "0.4.0"

# The earliest time known in this process. A user's file that is newer may differ from the code that was imported.
# The clock of `logging` starts when that module is first imported, which a notebook's kernel does as it starts.
_STARTED_AT = time.time() - logging.makeLogRecord({}).relativeCreated / 1000

# The public names are listed in __init__.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _register_environment(name: str, class_prefix: str, module: str, vector_module: str) -> None:
    """Register an id with Gymnasium, for the classes `PREFIXEnv` and `PREFIXVectorEnv` in these modules of `envs`."""
    gymnasium.register(
        f"fcuc_bench/{name}",
        entry_point=f"fcuc_bench.envs.{module}:{class_prefix}Env",
        vector_entry_point=f"fcuc_bench.envs.{vector_module}:{class_prefix}VectorEnv",
        # The environments check the order of calls and the actions themselves. With no wrapper, gym.make returns an
        # object on which action_masks() and look_ahead() can be called directly.
        order_enforce=False,
        disable_env_checker=True,
    )


_register_environment("Commit-v0", "Commit", "env", "vector")
_register_environment("Dispatch-v0", "Dispatch", "env", "vector")
_register_environment("Dispatch-v1", "RepairedDispatch", "env", "vector")
_register_environment("Fleet-v0", "Fleet", "fleet.fleet_env", "fleet.fleet_env")
# Gymnasium says this of any id that has a later version, but Dispatch-v0 is a different task from Dispatch-v1.
warnings.filterwarnings("ignore", ".*fcuc_bench/Dispatch-v0 is out of date", DeprecationWarning)
# This registers the ids in the processes that multiprocessing spawns, too.
import_in_children(__name__)
