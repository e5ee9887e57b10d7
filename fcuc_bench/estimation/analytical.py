"""UFLS from the closed form of the paper's equations 2 to 4, with one first-order governor."""

from dataclasses import dataclass

import numpy as np

from fcuc_bench.estimation.estimators import HingeEstimator
from fcuc_bench.kernels.commitments import survivors_of
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.system import System

# Nadirs on islands come within about this time, so it is the span over which a governor is matched.
MATCH_TIME_S = 3.0


def nadir(inertia: Floats, gain: Floats, lag_s: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """The time of the nadir, and its drop in Hz for each MW lost, for a governor gain / (1 + lag s).

    A response that never overshoots has its nadir at infinity.
    """
    natural = np.sqrt((damping + gain) / (inertia * lag_s))
    decay = (inertia + damping * lag_s) / (2 * inertia * lag_s)
    ringing = np.sqrt(np.abs(natural**2 - decay**2)).clip(1e-9)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Equation 3 prints a plain arctangent, which is negative whenever decay * lag < 1.
        swinging_s = np.arctan2(ringing * lag_s, decay * lag_s - 1) / ringing
        creeping_s = np.arctanh(ringing * lag_s / (decay * lag_s - 1)) / ringing
    time_s = np.where(natural > decay, swinging_s, np.where(creeping_s > 0, creeping_s, np.inf))
    return time_s, (1 + np.sqrt(gain * lag_s / inertia) * np.exp(-decay * time_s)) / (damping + gain)


def equivalent_lag_s(system: System) -> Floats:
    """For each governor, the first-order lag that gives the same energy over MATCH_TIME_S after a step."""
    from scipy.optimize import brentq
    from scipy.signal import step

    def energy_gap(lag_s: float, energy: float) -> float:
        return float(MATCH_TIME_S + lag_s * np.expm1(-MATCH_TIME_S / lag_s) - energy)

    lags = {}
    for b1, a1, a2 in {loop[2:] for loop in system.loops}:
        governor = np.trim_zeros([b1, 1.0], "f"), np.trim_zeros([a2, a1, 1.0, 0.0], "f")
        energy = step(governor, T=np.linspace(0, MATCH_TIME_S, 31))[1][-1]
        lags[b1, a1, a2] = brentq(energy_gap, 1e-4, 1e7, args=(np.clip(energy, 1e-5, MATCH_TIME_S - 1e-3),))
    return np.array([lags[loop[2:]] for loop in system.loops])


@dataclass(frozen=True)
class Analytical(HingeEstimator):
    """max(0, lost power - p_crit), where p_crit puts the nadir at the sustained limit (48 Hz).

    The survivors act as one governor with the sum of their gains, and the lag that keeps the sum of their
    initial rates, gain / lag.
    """

    lag_s: tuple[float, ...]

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        system, survivors = self.system, survivors_of(online)
        inertia = (survivors @ system.inertia_mw_s_per_hz).clip(1e-9)
        gain = (survivors @ system.gain_mw_per_hz).clip(1e-9)
        rate = (survivors @ (system.gain_mw_per_hz / self.lag_s)).clip(1e-9)
        damping = system.damping_pu * np.nan_to_num(demand_mw, posinf=0.0)[:, None] / system.nominal_hz
        _, drop_hz_per_mw = nadir(inertia, gain, gain / rate, damping)
        return (system.nominal_hz - system.limits.sustained_hz) / drop_hz_per_mw, np.ones_like(gain)


def analytical_estimator(system: System) -> Analytical:
    return Analytical(system, tuple(equivalent_lag_s(system).tolist()))
