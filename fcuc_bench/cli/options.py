"""Options that several commands share."""

from typing import Annotated

from typer import Option

from fcuc_bench.errors import InputError

Methods = Annotated[
    str | None,
    Option(
        metavar="a,b",
        help="With commas between: built-in names, module:function, folders of schedules. NAME= renames one.",
    ),
]
UflsCost = Annotated[
    float | None, Option(metavar="EUR_PER_MW", help="The UFLS price to plan with. The score keeps the system's own.")
]
DropHz = Annotated[
    float | None,
    Option(
        metavar="HZ",
        help="The allowed fall of frequency; by default, halfway between the system's two limits.",
    ),
]
Margin = Annotated[
    float | None, Option(metavar="SIGMAS", help="Standard deviations of forecast error to keep in hand.")
]
Trips = Annotated[
    bool | None, Option(help="Units fail, on the hourly track; by default as the system says.", show_default=False)
]
DynamicsError = Annotated[
    float | None,
    Option(
        metavar="SHARE",
        help="In the events, inertia, gains and blocks are off by up to this: 0.1 is 10 %. By default as on file.",
    ),
]
Shedding = Annotated[
    str | None,
    Option(metavar="RULE", help="What the score charges for: optimal or relays. By default the system's own rule."),
]
Variant = Annotated[
    str | None, Option("--system", metavar="FILE", help="Play the days on this variant of their island.")
]
TimeLimit = Annotated[float | None, Option(metavar="S", help="Seconds for each solve; 60 by default.")]
Backend = Annotated[str, Option(help="OR-Tools' MIP solver: highs, scip or cp-sat.")]
Seed = Annotated[int, Option(min=0, max=2**31, help="Seed of the random draws.")]
Seeds = Annotated[str | None, Option(metavar="0,1,2", help="The seeds to run each day with, as a list: 0,1,2.")]
Scenarios = Annotated[list[str] | None, Option(help="Run this day instead of a suite; repeatable.")]
Split = Annotated[str | None, Option(help="train, validation, test or all.")]
Track = Annotated[
    str,
    Option(
        help="day-ahead (known data), trade-off (the same at three UFLS prices), hourly (forecast error) or "
        "two-stage (a plan on the forecast, played against the real day)."
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")]


def parse_methods(text: str | None) -> list[str] | None:
    """Split a list with commas between its items. None stands for an option that was not given."""
    return None if text is None else [spec.strip() for spec in text.split(",") if spec.strip()]


def parse_seeds(text: str | None) -> list[int] | None:
    """Return the numbers in the text of `--seeds`, or None if that was not given."""
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and len(part) < 19 for part in parts):
        raise InputError(f"--seeds {text}: give whole numbers with commas between them, as in --seeds 0,1,2.")
    return [int(part) for part in parts]
