"""The relay settings that a search may choose from, and first settings for blocks that are read from a table.

A stage opens a block of load. It has three settings: a frequency threshold, a RoCoF threshold (0 if it has no RoCoF
element) and a delay. An array of settings has a row for each stage, and counts whole `STEPS` of 0.01 Hz, 0.1 Hz/s and
0.05 s. Where blocks must keep their order, a stage's leaders are the stages that must stay ahead of it.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.errors import InputError, suggest_name
from fcuc_bench.io.numbers import find_decimal_mark, read_number
from fcuc_bench.io.tables import REMARK_TITLES, Table, cell_text, name_key, read_table
from fcuc_bench.io.writing import unescape_formula
from fcuc_bench.model import Relay, System
from fcuc_bench.model.limits import MAX_RELAYS, lowest_stage_hz, with_one_name_per_block
from fcuc_bench.scenarios.system_files import build_system

FREQUENCY, ROCOF, DELAY = range(3)
STEPS = np.array([0.01, 0.1, 0.05])
# Frequency wanders in normal operation, and no stage may pick up on that.
_HIGHEST_SHARE_OF_NOMINAL = 0.99
ROCOF_RANGE_HZ_PER_S = -5.0, -0.5
# A real relay needs some cycles to measure.
DELAY_RANGE_S = 0.1, 5.0

_MAX_TABLE_BYTES = 1_000_000
_USUAL_BREAKER_S = 0.2
_FIRST_DELAY_S = 0.2
_REQUIRED_KEYS = "block", "demand_pct"
_KEYS = *_REQUIRED_KEYS, "breaker_s", "frequency_hz", "rocof_hz_per_s", "delay_s"
_KEYS_BY_TITLE = {name_key(key): key for key in _KEYS} | {"name": "block", "feeder": "block"}


class Leaders(NamedTuple):
    """The stages that must stay ahead of one stage."""

    stage: int
    higher: Ints  # Their frequency thresholds stay at or above its threshold.
    earlier: Ints  # Those of them that must also open no later in any event.
    breaker_lag: Ints  # By how many steps of delay the breakers of the latter are slower than its breaker.


@dataclass(frozen=True, eq=False)
class Scheme:
    """An island's stages, the `least` and the `most` steps of each setting, and any order that they must keep."""

    stages: tuple[Relay, ...]
    least: Ints
    most: Ints
    leaders: tuple[Leaders, ...]

    @cached_property
    def block_of_stage(self) -> Ints:
        """Each stage's block, counted in the order of their first stages."""
        blocks = list(dict.fromkeys(stage.block for stage in self.stages))
        return np.array([blocks.index(stage.block) for stage in self.stages])

    @cached_property
    def start(self) -> Ints:
        """The allowed settings that are nearest to those of the stages."""
        return self.nearest_allowed(setting_values(self.stages) / STEPS)

    def nearest_allowed(self, steps: Floats | Ints, push_leaders: bool = False) -> Ints:
        """Round and clip settings. A stage that would overtake its leaders is held back, or else pushes them ahead."""
        settings = np.asarray(np.round(steps).astype(np.int64).clip(self.least, self.most))
        frequency, rocof, delay = settings.T  # Views, so writing to them changes `settings`.
        if push_leaders:
            for stage, higher, earlier, breaker_lag in reversed(self.leaders):
                frequency[higher] = np.maximum(frequency[higher], frequency[stage])
                rocof[earlier] = np.maximum(rocof[earlier], rocof[stage])
                delay[earlier] = np.minimum(delay[earlier], delay[stage] - breaker_lag)
            settings.clip(self.least, self.most, out=settings)
        for stage, higher, earlier, breaker_lag in self.leaders:
            frequency[stage] = frequency[higher].min(initial=frequency[stage])
            rocof[stage] = rocof[earlier].min(initial=rocof[stage])
            delay[stage] = (delay[earlier] + breaker_lag).max(initial=delay[stage])
        return settings

    def relays(self, settings: Ints) -> tuple[Relay, ...]:
        return tuple(
            dataclasses.replace(stage, frequency_hz=hz, rocof_hz_per_s=rocof or None, delay_s=delay_s)
            for stage, (hz, rocof, delay_s) in zip(self.stages, (settings * STEPS).round(2).tolist(), strict=True)
        )


def setting_values(stages: Sequence[Relay]) -> Floats:
    """Return each stage's settings in Hz, Hz/s and seconds, (stages, 3)."""
    return np.array([[stage.frequency_hz, stage.rocof_hz_per_s or 0, stage.delay_s] for stage in stages]).reshape(-1, 3)


def frequency_range_hz(system: System) -> tuple[float, float]:
    lowest_hz = max(system.limits.lowest_hz, lowest_stage_hz(system))
    return lowest_hz, max(_HIGHEST_SHARE_OF_NOMINAL * system.nominal_hz, system.limits.sustained_hz)


def build_scheme(system: System, order: Sequence[str] = ()) -> Scheme:
    """Return the allowed settings. Ranges are widened to the present ones. The blocks in `order` keep that order."""
    present = setting_values(system.relays)
    lowest, highest = np.transpose([frequency_range_hz(system), ROCOF_RANGE_HZ_PER_S, DELAY_RANGE_S])
    least = np.round(np.minimum(lowest, present) / STEPS)
    most = np.round(np.maximum(highest, present) / STEPS)
    # Rounding must not give a setting that a system would refuse.
    least[:, FREQUENCY] = least[:, FREQUENCY].clip(min=math.ceil(lowest_stage_hz(system) / STEPS[FREQUENCY] - 1e-8))
    most[:, FREQUENCY] = most[:, FREQUENCY].clip(max=math.ceil(system.nominal_hz / STEPS[FREQUENCY] - 1e-6) - 1)
    most[:, ROCOF] = most[:, ROCOF].clip(max=-1)
    for bounds in (least, most):
        bounds[present[:, ROCOF] == 0, ROCOF] = 0
    return Scheme(system.relays, least.astype(np.int64), most.astype(np.int64), _leaders(system.relays, order))


def feeder_order(stages: Sequence[Relay]) -> list[str]:
    """Return the customers' blocks as they go in a slow fall: by their thresholds without RoCoF, and then by time."""
    feeders = [stage for stage in stages if stage.store is None]
    feeders.sort(key=lambda stage: (bool(stage.rocof_hz_per_s), -stage.frequency_hz, stage.delay_s + stage.breaker_s))
    return list(dict.fromkeys(stage.block for stage in feeders))


def _leaders(stages: Sequence[Relay], order: Sequence[str]) -> tuple[Leaders, ...]:
    """Return the leaders of each stage of the blocks in `order`: the stages of earlier blocks that lead it now."""
    ranked = [k for block in order for k, stage in enumerate(stages) if stage.block == block]
    leaders = []
    for place, k in enumerate(ranked):
        stage = stages[k]
        of_earlier_blocks = [i for i in ranked[:place] if stages[i].block != stage.block]
        ahead = [i for i in of_earlier_blocks if stages[i].frequency_hz >= stage.frequency_hz]
        earlier = [i for i in ahead if _always_opens_first(stages[i], stage)]
        same_kind = [i for i in ahead if bool(stages[i].rocof_hz_per_s) == bool(stage.rocof_hz_per_s)]
        higher = sorted({*same_kind, *earlier})
        breaker_lag = [math.ceil(max(stages[i].breaker_s - stage.breaker_s, 0) / STEPS[DELAY] - 1e-9) for i in earlier]
        leaders.append(Leaders(k, np.array(higher, int), np.array(earlier, int), np.array(breaker_lag, int)))
    return tuple(leaders)


def _always_opens_first(first: Relay, second: Relay) -> bool:
    """True if the first stage, whose frequency threshold is no lower, opens no later than the second in any event."""
    picks_up = (first.rocof_hz_per_s or 0) >= (second.rocof_hz_per_s or 0)
    return picks_up and second.delay_s - first.delay_s >= max(first.breaker_s - second.breaker_s, 0) - 1e-9


def with_blocks(system: System, path: Path, notes: list[str]) -> tuple[System, list[str]]:
    """Return the system with a table's stages in place of those that cut customers, and the order of its blocks."""
    # A block that the system has already keeps its spelling, so that it is compared with its present settings.
    stages = with_one_name_per_block(system.relays + _read_stages(path, system, notes))[len(system.relays) :]
    if sum({stage.block: stage.demand_pct or 0 for stage in stages}.values()) <= 1:
        notes.append(f"The blocks of {path.name} are 1 % of demand or less in all. Write a tenth of demand as 10.")
    pumps = tuple(stage for stage in system.relays if stage.store)
    return build_system(dataclasses.asdict(system) | {"relays": pumps + stages}, str(path)), feeder_order(stages)


def _read_stages(path: Path, system: System, notes: list[str]) -> tuple[Relay, ...]:
    """Return a stage for each row. Thresholds that are not given fall evenly, in the rows' order."""
    table = read_table(
        path, lambda title: name_key(title) in _KEYS_BY_TITLE, max_bytes=_MAX_TABLE_BYTES, max_rows=10 * MAX_RELAYS
    )
    columns = _find_columns(table)
    if len(table.lines) > MAX_RELAYS:
        raise InputError(f"{table.origin}: it has {len(table.lines)} rows, and the limit is {MAX_RELAYS}.")
    numeric = {key: column for key, column in columns.items() if key != "block"}
    mark = find_decimal_mark(table, numeric.values(), "Write it with one or two decimals.")
    lowest_hz, highest_hz = frequency_range_hz(system)
    stages = []
    assumed_breakers = 0
    thresholds_hz = np.linspace(highest_hz, lowest_hz, len(table.lines) + 2)[1:-1]
    for row, threshold_hz in enumerate(thresholds_hz):
        filled = (key for key, column in numeric.items() if key in _REQUIRED_KEYS or table.columns[column][row] != "")
        given: dict[str, Any] = {key: read_number(table, row, numeric[key], mark) for key in filled}
        defaults = {"frequency_hz": round(threshold_hz, 2), "delay_s": _FIRST_DELAY_S, "breaker_s": _USUAL_BREAKER_S}
        if "breaker_s" not in given:
            assumed_breakers += 1
        try:
            block = unescape_formula(cell_text(table.columns[columns["block"]][row]))
            stages.append(Relay(block=block, **defaults | given))
        except InputError as error:
            raise InputError(f"{table.origin}, line {table.lines[row]}: {error}") from None
    notes += [f"{path.name}: {note}." for note in table.notes]
    if assumed_breakers:
        notes.append(
            f"{path.name} gives no breaker_s for {assumed_breakers} of its rows: {_USUAL_BREAKER_S} s is assumed."
        )
    return tuple(stages)


def _find_columns(table: Table) -> dict[str, int]:
    """Return the column of each key, and refuse columns that are unknown, repeated or missing."""
    columns: dict[str, int] = {}
    for column, title in enumerate(table.header):
        if key := _KEYS_BY_TITLE.get(name_key(title)):
            if columns.setdefault(key, column) != column:
                raise InputError(f"{table.origin}: two columns give {key}.")
        elif title and name_key(title) not in REMARK_TITLES:
            raise InputError(f"{table.origin}: unknown column {title[:60]!r}. {suggest_name(title, _KEYS)}")
    for key in _REQUIRED_KEYS:
        if key not in columns:
            raise InputError(f"{table.origin}: there is no column {key}. A list of blocks needs block and demand_pct.")
    return columns
