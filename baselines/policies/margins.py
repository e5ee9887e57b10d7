"""The margins for forecast error that the baselines keep. tools/data/tune_margins.py finds them on validation days."""

from functools import cache
from pathlib import Path
from typing import Any

from fcuc_bench._util.files import read_document
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.model import System
from fcuc_bench.model.system import with_known_dynamics, with_shedding

PATH = Path(__file__).parents[1] / "data" / "margins.json"
FORMAT = "fcuc-margins", 1
ANY_SYSTEM = "generated"


def margin_sigmas(settings: Settings, system: System | None, track: str, method: str) -> float:
    """The caller's margin, else the one tuned for this very system, or for any, else a usual one."""
    if settings.margin_sigmas is not None:
        return settings.margin_sigmas
    for_any, own = (_tuned().get(key_of(one), {}).get(track, {}) for one in (None, system))
    return float((for_any | own).get(method, MARGIN_SIGMAS))


def key_of(system: System | None) -> str:
    """What was tuned on the generated islands is for any system. A margin serves both shedding rules."""
    return ANY_SYSTEM if system is None else with_shedding(with_known_dynamics(system), "optimal").content_hash


@cache
def _tuned() -> dict[str, Any]:
    return read_document(PATH, *FORMAT)
