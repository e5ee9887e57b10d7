"""Every event of some schedules, under today's relays and under the tuned ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fcuc_bench.model import System
from fcuc_bench.physics.frequency import Hours, figures_of
from fcuc_bench.physics.optimal_ufls import optimal_mw
from fcuc_bench.physics.relays import DARK, PAST_LIMIT
from fcuc_bench.studies.relay_tuning.cases import Cases, drawn, guarded_error, joined, outcomes
from fcuc_bench.studies.relay_tuning.schedules import Planned, cases_of
from fcuc_bench.studies.relay_tuning.settings import values_of

REPORTED_DRAWS = 5
ENDINGS = "held", "past a limit", "blackout"
_WHEN = "before", "after"


def events_table(today: System, tuned: System, planned: Sequence[Planned]) -> pd.DataFrame:
    """A row for each event that can happen. `schedule` is its place in `planned`."""
    cases = cases_of(planned, tuned, today)
    hours = Hours(*cases[:3])
    loss_mw = figures_of(today, hours).loss_mw
    row, event = np.nonzero(~np.isnan(loss_mw))
    schedule = np.repeat(np.arange(len(planned)), [one.day.hours for one in planned])[row]
    columns = {
        "method": np.array([one.method for one in planned])[schedule],
        "scenario": np.array([one.day.name for one in planned])[schedule],
        "hour": np.concatenate([np.arange(one.day.hours) + 1 for one in planned])[row],
        "lost": np.array(today.events.names)[event],
        "count": today.events.count[event].astype(np.int64),
        "loss_mw": loss_mw[row, event],
        "optimal_ufls_mw": optimal_mw(today, *hours)[row, event],
    }
    for when, system in zip(_WHEN, (today, tuned), strict=True):
        found = outcomes(system, cases)
        columns[f"shed_{when}_mw"] = found.shed_mw[row, event]
        columns[f"lowest_{when}_hz"] = found.lowest_hz[row, event]
        columns[f"highest_{when}_hz"] = found.highest_hz[row, event]
        columns[f"ending_{when}"] = found.grade[row, event]
    return pd.DataFrame(columns | {"schedule": schedule})


def worse_events(events: pd.DataFrame) -> pd.DataFrame:
    """Those that now end worse come first, and then those that shed more, by how much."""
    ends_worse = events["ending_after"] > events["ending_before"]
    more_mw = events["shed_after_mw"] - events["shed_before_mw"]
    order = np.lexsort((-more_mw, ~ends_worse))
    worse = events.iloc[order][(ends_worse | (more_mw > 1e-6)).to_numpy()[order]].drop(columns="schedule")
    words = {f"ending_{when}": [ENDINGS[grade] for grade in worse[f"ending_{when}"]] for when in _WHEN}
    return worse.assign(**words).reset_index(drop=True)


def summary(today: System, tuned: System, planned: Sequence[Planned], seed: int) -> pd.DataFrame:
    """A row for each split and method. MW are means a day, and counts are totals."""
    rows = [
        {"split": split, "method": method} | _totals(today, tuned, group, seed)
        for (split, method), group in _by_split_and_method(planned).items()
    ]
    first = {"test": 0, "validation": 2, "train": 3}
    return pd.DataFrame(sorted(rows, key=lambda row: first.get(str(row["split"]), 1)))


def reported_draws(today: System, tuned: System, planned: Sequence[Planned], seed: int) -> Cases:
    """Return the hours of these schedules under each draw of wrong dynamics that `summary` counts."""
    groups = (cases_of(group, tuned, today) for group in _by_split_and_method(planned).values())
    error = guarded_error(today)
    return joined(drawn(cases, error, (seed + k) % 2**62) for cases in groups for k in range(REPORTED_DRAWS))


def _by_split_and_method(planned: Sequence[Planned]) -> dict[tuple[str, str], list[Planned]]:
    groups: dict[tuple[str, str], list[Planned]] = {}
    for one in planned:
        groups.setdefault((one.split, one.method), []).append(one)
    return groups


def _totals(today: System, tuned: System, planned: Sequence[Planned], seed: int) -> dict[str, object]:
    events = events_table(today, tuned, planned)

    def total(values: "pd.Series[float] | pd.Series[bool]") -> float:
        return float((values * events["count"]).sum())

    before_mw, after_mw = (total(events[f"shed_{when}_mw"]) / len(planned) for when in _WHEN)
    draws = reported_draws(today, tuned, planned, seed)
    return {
        "days": len(planned),
        "optimal_ufls_mw": total(events["optimal_ufls_mw"]) / len(planned),
        "shed_before_mw": before_mw,
        "shed_after_mw": after_mw,
        "change_pct": 100 * (after_mw / before_mw - 1) if before_mw else np.nan,
        **{f"blackouts_{when}": round(total(events[f"ending_{when}"] == DARK)) for when in _WHEN},
        **{f"past_limit_{when}": round(total(events[f"ending_{when}"] == PAST_LIMIT)) for when in _WHEN},
        "events": int(events["count"].sum()),
        "end_worse": round(total(events["ending_after"] > events["ending_before"])),
        "end_worse_under_draws": round(today.events.total(outcomes(tuned, draws).grade > outcomes(today, draws).grade)),
    }


def settings_table(today: System, tuned: System) -> pd.DataFrame:
    """A row for each tuned stage. One that today's system does not have has no settings before."""
    unused, before = list(today.relays), []
    for stage in tuned.relays:
        alike = (
            own for own in unused if own.block == stage.block and bool(own.rocof_hz_per_s) == bool(stage.rocof_hz_per_s)
        )
        if old := next(alike, None):
            unused.remove(old)
        before.append(values_of([old])[0] if old else np.full(3, np.nan))
    table = pd.DataFrame(
        {
            key: [getattr(own, key) for own in tuned.relays]
            for key in ("block", "demand_pct", "store", "charge_pct", "breaker_s")
        }
    )
    for k, title in enumerate(("frequency_{}_hz", "rocof_{}_hz_per_s", "delay_{}_s")):
        for when, values in zip(_WHEN, (np.array(before), values_of(tuned.relays)), strict=True):
            table[title.format(when)] = np.where((values[:, k] == 0) & title.startswith("rocof"), np.nan, values[:, k])
    return table
