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

# In a clone with no symbolic links, as on Windows, those to baselines, envs and scenarios are plain files.
if (Path(__file__).parent / "envs").is_file():
    __path__.append(str(Path(__file__).parents[1]))

__version__ = "0.4.0"

# The earliest time known in this process. A user's file that is newer may differ from the code that was imported.
# The clock of `logging` starts when that module is first imported, which a notebook's kernel does as it starts.
_STARTED_AT = time.time() - logging.makeLogRecord({}).relativeCreated / 1000

# The public names are listed in __init__.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


# The environments check order and actions themselves. With no wrapper, gym.make returns an object on
# which action_masks() and look_ahead() can be called directly.
for _id, _name, _single, _vector in (
    ("Commit-v0", "Commit", "env", "vector"),
    ("Dispatch-v0", "Dispatch", "env", "vector"),
    ("Dispatch-v1", "RepairedDispatch", "env", "vector"),
    ("Fleet-v0", "Fleet", "fleet.fleet_env", "fleet.fleet_env"),
):
    gymnasium.register(
        f"fcuc_bench/{_id}",
        entry_point=f"fcuc_bench.envs.{_single}:{_name}Env",
        vector_entry_point=f"fcuc_bench.envs.{_vector}:{_name}VectorEnv",
        order_enforce=False,
        disable_env_checker=True,
    )
# Gymnasium says this of any id that has a later version. Dispatch-v0 is another task than v1, and stays.
warnings.filterwarnings("ignore", ".*fcuc_bench/Dispatch-v0 is out of date", DeprecationWarning)
import_in_children(__name__)
