"""Write the reference pages that come from docstrings and from the command's help.

    python -m tools.results.write_reference [--check]

They are kept in the repository so that they can be read there. With --check, it fails if any is out of date.
"""

import argparse
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import typer
from pydantic.fields import FieldInfo

import fcuc_bench as fb
from fcuc_bench import envs, estimation, scenarios, testing
from fcuc_bench._util.files import write_atomically
from fcuc_bench.cli import app
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.model.limits import Protection
from fcuc_bench.model.system import PublishedTobit

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "reference"
PUBLIC = {name: package for package in (fb, envs, estimation, scenarios, testing) for name in vars(package)["__all__"]}
# Users never import these, but meet them as the parts of public things.
PARTS = {"Protection": Protection, "DayEnv": DayEnv, "ForecastError": ForecastError, "PublishedTobit": PublishedTobit}
PAGES = {
    "systems": (
        "Systems",
        "System Limits Relay Protection ForecastError PublishedTobit load_system register_system system_names",
    ),
    "devices": ("Units, stores and plants", "Unit Store Plant"),
    "scenarios": (
        "Days, suites and imports",
        "Scenario load_scenario load_suite scenario_names suite_names register_scenario "
        "import_series import_pglib import_paper",
    ),
    "generator": ("The generator of islands", "generate_island IslandRanges Technology"),
    "frequency": ("Frequency after an outage", "optimal_ufls unavoidable_ufls initial_rocof frequency_nadir"),
    "scoring": ("The score", "score Score Violation score_plan play_plan read_schedule write_schedule InputError"),
    "events": ("Whole events", "simulate_events relay_shed simulate_outage"),
    "relays": ("Tuning and defeating relays", "tune_relays RelayStudy worst_event Defeat"),
    "solving": ("Solving and benchmarking", "solve Solution bench policy compare Comparison"),
    "open-model": ("A method's MIP, to add to", "build_model BuiltModel"),
    "formulations": ("Your own formulation", "formulation"),
    "environments": ("What all environments share", "DayEnv Preview SafetyStep VectorSafetyStep"),
    "fleet": ("Fleet-v0", "FleetEnv split_observation"),
    "dispatch": ("Dispatch-v1", "RepairedDispatchEnv"),
    "one-island": (
        "Commit-v0 and Dispatch-v0",
        "CommitEnv DispatchEnv SecureCommitments VectorSecureCommitments CommitmentTable decode_observation "
        "schedule_to_actions",
    ),
    "estimation": ("Estimators", " ".join(["load_estimator", *vars(estimation)["__all__"]])),
    "testing": ("Checks and strategies", " ".join(sorted(set(testing.__all__) - {"worst_event", "Defeat"}))),
}
COMMAND_PAGES = {
    "commands": ("Commands that solve and rank", "list solve score bench report compare table rescore export paper"),
    "data-commands": ("Commands that import and learn", "import relays fit outages estimators train dataset"),
}
_NOTATION = "N is the number of units, and B of batteries. A shape is written as (hours, N)."
_REQUIRED = inspect.Parameter.empty


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in row) + " |" for row in lines
    )


def defaults(thing: Any) -> dict[str, Any]:
    found = {name: own.default for name, own in inspect.signature(thing).parameters.items() if name != "self"}
    for name, value in found.items():
        if isinstance(value, FieldInfo):
            found[name] = _REQUIRED if value.is_required() else value.get_default(call_default_factory=True)
    return found


def shown(value: Any) -> str:
    if value is _REQUIRED:
        return ""
    plain = isinstance(value, str | int | float | tuple | None) and len(repr(value)) < 30
    return f"`{value!r}`" if plain else "built in"


def call(name: str, function: Any) -> str:
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    by_name = ["*", "..."] if any(p.kind is p.KEYWORD_ONLY for p in own) else []
    return f"`{name}({', '.join([p.name for p in own if p.kind is not p.KEYWORD_ONLY] + by_name)})`"


def body(thing: Any) -> Iterator[str]:
    for section in griffe.Docstring(inspect.getdoc(thing) or "").parse("google", warnings=False):
        if section.kind.value in ("parameters", "attributes"):
            given = defaults(thing)
            rows = [[f"`{own.name}`", shown(given.get(own.name, _REQUIRED)), own.description] for own in section.value]
            title = "Argument" if section.kind.value == "parameters" else "Field"
            if any(row[1] for row in rows):
                yield table([title, "Default", "Meaning"], rows)
            else:
                yield table([title, "Meaning"], [row[::2] for row in rows])
        elif section.kind.value == "returns":
            yield "**Returns.** " + " ".join(" ".join(own.description for own in section.value).split())
        else:
            yield section.value


def members(owner: type) -> Iterator[tuple[str, Any]]:
    """All of an environment's own; of another class, the methods whose docstrings list arguments."""
    for name, member in vars(owner).items():
        usable = not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
        if usable and member.__doc__ and (issubclass(owner, DayEnv) or "Args:" in member.__doc__):
            yield name, member


def entry(name: str) -> Iterator[str]:
    thing = PARTS.get(name) or getattr(PUBLIC[name], name)
    yield f"## {name}"
    if name in PUBLIC:
        path = f"{PUBLIC[name].__name__}.{name}"
        yield f"`{path}`" if inspect.isclass(thing) else call(path, thing)
    yield from body(thing)
    for own_name, member in members(thing) if inspect.isclass(thing) else ():
        yield f"### {name}.{own_name}"
        if inspect.isfunction(member):
            yield call(own_name, member)
        yield from body(member)


def command(name: str) -> Iterator[str]:
    own = typer.main.get_command(app).commands[name]  # type: ignore[attr-defined]
    text, _, example = inspect.cleandoc(own.help).partition("Example: ")
    yield from (f"## fcuc {name}", text.strip(), f"```sh\n{' '.join(example.split())}\n```")
    rows = []
    for option in (option for option in own.params if not option.hidden):
        flags = [*option.opts, *option.secondary_opts] if option.opts[0][0] == "-" else [option.name.upper()]
        default = "" if option.default is None or option.default is False or option.required else f"`{option.default}`"
        rows.append([", ".join(f"`{flag}`" for flag in flags), default, option.help or ""])
    yield table(["Argument", "Default", "Meaning"], rows)


def pages() -> dict[Path, str]:
    made = {}
    for listed, describe, opening in (
        (PAGES, entry, _NOTATION),
        (
            COMMAND_PAGES,
            command,
            "The exit status is 0 when done, 1 for no schedule or violations, and 2 for bad input.",
        ),
    ):
        for stem, (title, names) in listed.items():
            parts = [part for name in names.split() for part in describe(name)]
            mark = "<!-- Made by tools/results/write_reference.py. Change the source, and run that again. -->"
            made[FOLDER / f"{stem}.md"] = "\n\n".join([f"# {title}", mark, opening, *parts]) + "\n"
    return made


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    check = parser.parse_args().check
    for path, text in pages().items():
        if not check:
            write_atomically(path, text)
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            sys.exit(f"{path} is out of date. Run python -m tools.results.write_reference")
