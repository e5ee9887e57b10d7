"""Tangent planes of the simulated critical loss, by finite differences."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.frequency import critical_loss_mw
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System

_STEP = 2e-3
# Slopes to the left and right that differ by more than this mean a kink, where their mix may be no tangent.
_KINK = 0.03
_JITTER_MW = 0.01


class Tangents(NamedTuple):
    """critical loss <= constant_mw + per_copy_mw @ copies + per_headroom @ headroom_mw + per_room @ room_mw"""

    constant_mw: Floats
    per_copy_mw: Floats
    per_headroom: Floats
    per_room: Floats
    smooth: Bools


def tangents(
    system: System, copies: Floats, headroom_mw: Floats, room_mw: Floats, demand_mw: Floats, *, joint: bool
) -> Tangents:
    """The slopes in headroom and in the batteries' room, and if `joint`, also in how many of each unit there are."""
    point = np.column_stack([copies, np.where(copies > 0, headroom_mw.clip(_STEP), 0.0), room_mw.clip(_STEP)])
    row, axis = (np.column_stack([copies * joint, copies, np.ones(room_mw.shape)]) > 0).nonzero()
    shift, parts = np.eye(point.shape[1])[axis] * _STEP, [copies.shape[1], 2 * copies.shape[1]]
    trials, rows = np.vstack([point, point[row] + shift, point[row] - shift]), np.r_[: len(point), row, row]
    trial_copies, trial_headroom_mw, trial_room_mw = np.split(trials, parts, axis=1)
    values_mw = critical_loss_mw(system, trial_copies, demand_mw[rows], trial_headroom_mw, room_mw=trial_room_mw)
    centre_mw, right_mw, left_mw = np.split(values_mw, [len(point), len(point) + len(row)])
    slope, bend = np.zeros((2, *point.shape))
    slope[row, axis] = ((right_mw - left_mw) / (2 * _STEP)).clip(0)
    bend[row, axis] = np.abs(right_mw + left_mw - 2 * centre_mw[row]) / _STEP
    per_copy_mw, per_headroom, per_room = np.split(slope, parts, axis=1)
    smooth = bend[:, copies.shape[1] :].max(axis=1) <= _KINK
    return Tangents(centre_mw - (slope * point).sum(axis=1), per_copy_mw, per_headroom, per_room, smooth)


class Outages(NamedTuple):
    """A row for each outage of some dispatches: who survives, with what headroom and room, at what demand."""

    survivors: Floats
    headroom_mw: Floats
    room_mw: Floats
    demand_mw: Floats

    def critical_mw(self, system: System) -> Floats:
        return critical_loss_mw(system, self.survivors, self.demand_mw, self.headroom_mw, room_mw=self.room_mw)

    def tangents_near(self, system: System, chosen: Bools, rng: np.random.Generator) -> Tangents:
        """Solutions land on kinks, so each tangent is taken a little to one side."""
        survivors, *spare_mw, demand_mw = (part[chosen] for part in self)
        headroom_mw, room_mw = (mw + rng.uniform(0, _JITTER_MW, mw.shape) for mw in spare_mw)
        return tangents(system, survivors, headroom_mw, room_mw, demand_mw, joint=False)


def outages_of(
    system: System, online: Bools, dispatch_mw: Floats, room_mw: Floats, demand_mw: Floats
) -> tuple[Ints, Ints, Outages]:
    """For every event that loses power: its row, which event it is, and what it leaves."""
    row, event = system.events.loss_mw(online.astype(np.float64), demand_mw).nonzero()
    survivors = (online[row] & ~system.events.trips[event]).astype(np.float64)
    headroom_mw = (system.p_max_mw - dispatch_mw[row]).clip(0) * survivors
    return row, event, Outages(survivors, headroom_mw, room_mw[row], demand_mw[row])
