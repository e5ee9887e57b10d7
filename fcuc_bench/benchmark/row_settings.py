"""The column `settings`: the options that a method ran with in place of its defaults, as `name=value` pairs."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from fcuc_bench.baselines.oracles.references import ORACLES
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S
from fcuc_bench.benchmark.tracks import track_of

if TYPE_CHECKING:
    from fcuc_bench.benchmark.jobs import Job

SEPARATOR = ", "


def settings_of(job: "Job") -> dict[str, object]:
    """Return the options that were given, swept or tuned, and that the job's method uses."""
    settings = job.conditions.settings
    if job.method.source in ORACLES:
        # An oracle is solved as a reference, which takes no option but a time limit above the default.
        has_more_time = (settings.time_limit or 0) > DEFAULT_TIME_LIMIT_S
        return {"time_limit": settings.time_limit} if has_more_time else {}
    forecast_error = track_of(job.track).forecast_error
    return {
        field.name: getattr(settings, field.name)
        for field in dataclasses.fields(settings)
        if getattr(settings, field.name) != field.default and job.method.takes(field.name, forecast_error)
    }


def settings_text(settings: Mapping[str, object]) -> str:
    """Write settings in the order of their names, as in `drop_hz=1.2, time_limit=10.0`."""
    return SEPARATOR.join(f"{name}={settings[name]}" for name in sorted(settings))


def merged_settings(texts: Iterable[str]) -> str:
    """Join the settings of several results. One that differs among them lists its values: `margin_sigmas=0.5/2.0`."""
    values: dict[str, list[str]] = {}
    for text in filter(None, texts):
        for pair in text.split(SEPARATOR):
            name, _, value = pair.partition("=")
            values.setdefault(name, []).append(value)
    return settings_text({name: "/".join(dict.fromkeys(found)) for name, found in values.items()})
