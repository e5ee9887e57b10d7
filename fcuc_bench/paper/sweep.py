"""The optimum at many UFLS prices, from few solves."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

_SAME_EUR = 0.05


class Point(NamedTuple):
    """A schedule's figures. `risk_mw` is its estimated UFLS times the chance of each outage."""

    operation_eur: float
    risk_mw: float
    estimated_mw: float
    simulated_mw: float

    def objective_eur(self, price: float) -> float:
        return self.operation_eur + price * self.risk_mw


def sweep(prices: Sequence[float], solve_at: Callable[[float], Point]) -> tuple[list[Point], int]:
    """An optimal point for each of the rising `prices`, and the number of solves.

    The optimum is concave in the price, so a schedule that is optimal at two prices is optimal between
    them. Where two ends differ, the next solve is where their objectives cross.
    """
    points = {end: solve_at(prices[end]) for end in (0, len(prices) - 1)}
    solves, gaps = len(points), [(0, len(prices) - 1)]
    while gaps:
        low, high = gaps.pop()
        if high - low < 2:
            continue
        left, right = points[low], points[high]
        if left.objective_eur(prices[high]) <= right.objective_eur(prices[high]) + _SAME_EUR:
            points |= dict.fromkeys(range(low + 1, high), left)
        elif right.objective_eur(prices[low]) <= left.objective_eur(prices[low]) + _SAME_EUR:
            points |= dict.fromkeys(range(low + 1, high), right)
        else:
            crossing = (right.operation_eur - left.operation_eur) / (left.risk_mw - right.risk_mw)
            middle = min(max(bisect_right(prices, crossing), low + 1), high - 1)
            points[middle], solves = solve_at(prices[middle]), solves + 1
            gaps += [(middle, high), (low, middle)]
    return [points[index] for index in range(len(prices))], solves
