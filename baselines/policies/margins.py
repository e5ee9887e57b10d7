"""The margins for forecast error that the baselines keep. tools/tune_margins.py finds them on validation days."""

from functools import cache
from pathlib import Path
from typing import Any

from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.support.files import read_document
from fcuc_bench.system import System

PATH = Path(__file__).parents[1] / "data" / "margins.json"
FORMAT = "fcuc-margins", 1


def margin_sigmas(settings: Settings, system: System, track: str, method: str) -> float:
    """The caller's margin, else the one tuned for this very system, else a usual one."""
    if settings.margin_sigmas is not None:
        return settings.margin_sigmas
    return float(_tuned().get(system.content_hash, {}).get(track, {}).get(method, MARGIN_SIGMAS))


@cache
def _tuned() -> dict[str, Any]:
    return read_document(PATH, *FORMAT)
