"""What may be set on a relay, and the first settings of blocks that are read from a table."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.io.numbers import find_decimal_mark, read_number
from fcuc_bench.io.tables import REMARKS, Table, cell_text, name_key, read_table
from fcuc_bench.io.writing import plain_text
from fcuc_bench.model import Relay, System
from fcuc_bench.model.limits import MAX_RELAYS, lowest_stage_hz, with_one_name_per_block
from fcuc_bench.scenarios.system_files import build_system

# What may be set on a relay: its frequency, its RoCoF threshold and its delay, each in whole steps.

# The columns of a table of settings, which has a row for each stage. A stage with no RoCoF element keeps 0 there.
FREQUENCY, ROCOF, DELAY = range(3)
STEPS = np.array([0.01, 0.1, 0.05])
# Frequency wanders in normal operation, and no stage may pick up on that.
HIGHEST_SHARE = 0.99
ROCOF_RANGE_HZ_PER_S = -5.0, -0.5
# A real relay needs some cycles to measure.
DELAY_RANGE_S = 0.1, 5.0


class Leaders(NamedTuple):
    """The stages whose threshold stays `higher` than one stage's, and those of them that are `sure` to open first.

    The breakers of the latter are `slower` by so many steps of delay.
    """

    stage: int
    higher: Ints
    sure: Ints
    slower: Ints


@dataclass(frozen=True, eq=False)
class Scheme:
    """An island's stages, the `least` and the `most` steps of each setting, and any order that they must keep."""

    stages: tuple[Relay, ...]
    least: Ints
    most: Ints
    leaders: tuple[Leaders, ...]

    @cached_property
    def block_of(self) -> Ints:
        """Each stage's block, counted in the order of their first stages."""
        blocks = list(dict.fromkeys(own.block for own in self.stages))
        return np.array([blocks.index(own.block) for own in self.stages])

    @cached_property
    def start(self) -> Ints:
        """The allowed settings that are nearest to those of the stages."""
        return self.allowed(values_of(self.stages) / STEPS)

    def allowed(self, steps: Floats | Ints, push_leaders: bool = False) -> Ints:
        """A stage that would overtake another is held back, unless it may push its leaders ahead."""
        settings = np.asarray(np.round(steps).astype(np.int64).clip(self.least, self.most))
        hz, rocof, delay = settings.T
        for stage, higher, sure, slower in reversed(self.leaders) if push_leaders else ():
            hz[higher] = np.maximum(hz[higher], hz[stage])
            rocof[sure] = np.maximum(rocof[sure], rocof[stage])
            delay[sure] = np.minimum(delay[sure], delay[stage] - slower)
        settings.clip(self.least, self.most, out=settings)
        for stage, higher, sure, slower in self.leaders:
            hz[stage] = hz[higher].min(initial=hz[stage])
            rocof[stage] = rocof[sure].min(initial=rocof[stage])
            delay[stage] = (delay[sure] + slower).max(initial=delay[stage])
        return settings

    def relays(self, settings: Ints) -> tuple[Relay, ...]:
        return tuple(
            dataclasses.replace(stage, frequency_hz=hz, rocof_hz_per_s=rocof or None, delay_s=delay_s)
            for stage, (hz, rocof, delay_s) in zip(self.stages, (settings * STEPS).round(2).tolist(), strict=True)
        )


def values_of(stages: Sequence[Relay]) -> Floats:
    return np.array([[own.frequency_hz, own.rocof_hz_per_s or 0, own.delay_s] for own in stages]).reshape(-1, 3)


def frequency_range_hz(system: System) -> tuple[float, float]:
    lowest_hz = max(system.limits.lowest_hz, lowest_stage_hz(system))
    return lowest_hz, max(HIGHEST_SHARE * system.nominal_hz, system.limits.sustained_hz)


def scheme_of(system: System, order: Sequence[str] = ()) -> Scheme:
    """A range that leaves out a stage's present setting is widened to it. The blocks in `order` keep that order."""
    now = values_of(system.relays)
    least, most = np.transpose([frequency_range_hz(system), ROCOF_RANGE_HZ_PER_S, DELAY_RANGE_S])
    least, most = (np.round(own / STEPS) for own in (np.minimum(least, now), np.maximum(most, now)))
    least[:, FREQUENCY] = least[:, FREQUENCY].clip(min=math.ceil(lowest_stage_hz(system) / STEPS[FREQUENCY] - 1e-8))
    most[:, FREQUENCY] = most[:, FREQUENCY].clip(max=math.ceil(system.nominal_hz / STEPS[FREQUENCY] - 1e-6) - 1)
    most[:, ROCOF] = most[:, ROCOF].clip(max=-1)
    for bounds in (least, most):
        bounds[now[:, ROCOF] == 0, ROCOF] = 0
    return Scheme(system.relays, least.astype(np.int64), most.astype(np.int64), _leaders(system.relays, order))


def feeder_order(stages: Sequence[Relay]) -> list[str]:
    """The customers' blocks as they go in a slow fall: by the frequency of their plain stages, and then by time."""
    feeders = (own for own in stages if own.store is None)
    ranked = sorted(feeders, key=lambda own: (bool(own.rocof_hz_per_s), -own.frequency_hz, own.delay_s + own.breaker_s))
    return list(dict.fromkeys(own.block for own in ranked))


def _leaders(stages: Sequence[Relay], order: Sequence[str]) -> tuple[Leaders, ...]:
    """The order that the stages have now."""
    ranked = [k for block in order for k, own in enumerate(stages) if own.block == block]
    found = []
    for place, k in enumerate(ranked):
        stage = stages[k]
        earlier = [i for i in ranked[:place] if stages[i].block != stage.block]
        higher = [i for i in earlier if stages[i].frequency_hz >= stage.frequency_hz]
        sure = [i for i in higher if _is_sure_to_lead(stages[i], stage)]
        alike = [i for i in higher if bool(stages[i].rocof_hz_per_s) == bool(stage.rocof_hz_per_s)]
        slower = [math.ceil(max(stages[i].breaker_s - stage.breaker_s, 0) / STEPS[DELAY] - 1e-9) for i in sure]
        found.append(Leaders(k, *(np.array(own, np.int64) for own in (sorted({*alike, *sure}), sure, slower))))
    return tuple(found)


def _is_sure_to_lead(first: Relay, second: Relay) -> bool:
    """Of two stages of which the first has no lower threshold: whether it opens no later in any event."""
    picks_up = (first.rocof_hz_per_s or 0) >= (second.rocof_hz_per_s or 0)
    return picks_up and second.delay_s - first.delay_s >= max(first.breaker_s - second.breaker_s, 0) - 1e-9


# Read an island's blocks from a table, and give them first settings.

MAX_BYTES = 1_000_000
USUAL_BREAKER_S = 0.2
_FIRST_DELAY_S = 0.2
_KEYS = "block", "demand_pct", "breaker_s", "frequency_hz", "rocof_hz_per_s", "delay_s"
_REQUIRED = _KEYS[:2]
_TITLES = {name_key(key): key for key in _KEYS} | {"name": "block", "feeder": "block"}


def with_blocks(system: System, path: Path, notes: list[str]) -> tuple[System, list[str]]:
    """The system with the table's stages for those that cut customers, and the order in which its blocks go."""
    # A block that the system has already keeps its spelling, so that it is compared with its present settings.
    stages = with_one_name_per_block(system.relays + _read_stages(path, system, notes))[len(system.relays) :]
    if sum({stage.block: stage.demand_pct or 0 for stage in stages}.values()) <= 1:
        notes.append(f"The blocks of {path.name} are 1 % of demand or less in all. Write a tenth of demand as 10.")
    pumps = tuple(own for own in system.relays if own.store)
    return build_system(dataclasses.asdict(system) | {"relays": pumps + stages}, str(path)), feeder_order(stages)


def _read_stages(path: Path, system: System, notes: list[str]) -> tuple[Relay, ...]:
    """One for each row. Thresholds that are not given fall in the rows' order."""
    table = read_table(path, lambda title: name_key(title) in _TITLES, max_bytes=MAX_BYTES, max_rows=10 * MAX_RELAYS)
    columns = _columns(table)
    if len(table.lines) > MAX_RELAYS:
        raise InputError(f"{table.origin}: it has {len(table.lines)} rows, and the limit is {MAX_RELAYS}.")
    numeric = {key: column for key, column in columns.items() if key != "block"}
    mark = find_decimal_mark(table, numeric.values(), "Write it with one or two decimals.")
    lowest_hz, highest_hz = frequency_range_hz(system)
    stages = []
    guessed = 0
    for row, hz in enumerate(np.linspace(highest_hz, lowest_hz, len(table.lines) + 2)[1:-1]):
        filled = (key for key, column in numeric.items() if key in _REQUIRED or table.columns[column][row] != "")
        given: dict[str, Any] = {key: read_number(table, row, numeric[key], mark) for key in filled}
        usual = {"frequency_hz": round(hz, 2), "delay_s": _FIRST_DELAY_S, "breaker_s": USUAL_BREAKER_S}
        guessed += "breaker_s" not in given
        try:
            stages.append(Relay(block=plain_text(cell_text(table.columns[columns["block"]][row])), **usual | given))
        except InputError as error:
            raise InputError(f"{table.origin}, line {table.lines[row]}: {error}") from None
    notes += [f"{path.name}: {note}." for note in table.notes]
    notes += [f"{path.name} gives no breaker_s for {guessed} of its rows: {USUAL_BREAKER_S} s is assumed."] * bool(
        guessed
    )
    return tuple(stages)


def _columns(table: Table) -> dict[str, int]:
    columns: dict[str, int] = {}
    for column, title in enumerate(table.header):
        if key := _TITLES.get(name_key(title)):
            if columns.setdefault(key, column) != column:
                raise InputError(f"{table.origin}: two columns give {key}.")
        elif title and name_key(title) not in REMARKS:
            raise InputError(f"{table.origin}: unknown column {title[:60]!r}. {suggestion(title, _KEYS)}")
    for key in (key for key in _REQUIRED if key not in columns):
        raise InputError(f"{table.origin}: there is no column {key}. A list of blocks needs {' and '.join(_REQUIRED)}.")
    return columns
