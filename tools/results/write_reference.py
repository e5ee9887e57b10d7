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
from tools.results.pages import DOCS

# The package that each public name is imported from.
PUBLIC = {name: package for package in (fb, envs, estimation, scenarios, testing) for name in vars(package)["__all__"]}
# Users never import these, but meet them as the parts of public things.
PARTS = {"Protection": Protection, "DayEnv": DayEnv, "ForecastError": ForecastError, "PublishedTobit": PublishedTobit}
# For each page's file name: its title, and the names that it describes.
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
_EXIT_STATUS = "The exit status is 0 when done, 1 for no schedule or violations, and 2 for bad input."
_GENERATED_MARK = "<!-- Made by tools/results/write_reference.py. Change the source, and run that again. -->"
_REQUIRED = inspect.Parameter.empty


def format_table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table. Its cells may hold Markdown, so only their bars are escaped."""
    lines = []
    for row in (header, ["---"] * len(header), *rows):
        cells = [" ".join(cell.split()).replace("|", "\\|") for cell in row]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def default_values(documented: Any) -> dict[str, Any]:
    """Return the default of each argument of a function or class, or `_REQUIRED` where it has none."""
    defaults = {}
    for name, parameter in inspect.signature(documented).parameters.items():
        default = parameter.default
        if isinstance(default, FieldInfo):
            default = _REQUIRED if default.is_required() else default.get_default(call_default_factory=True)
        defaults[name] = default
    return defaults


def format_default(value: Any) -> str:
    """Return a default as code, or "built in" if it is too long or complex to print."""
    if value is _REQUIRED:
        return ""
    is_simple = isinstance(value, str | int | float | tuple | None) and len(repr(value)) < 30
    return f"`{value!r}`" if is_simple else "built in"


def format_call(name: str, function: Any) -> str:
    """Return a call with the positional arguments, and `*, ...` in the place of the keyword-only ones."""
    parameters = [
        parameter for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"
    ]
    arguments = [parameter.name for parameter in parameters if parameter.kind is not parameter.KEYWORD_ONLY]
    if len(arguments) < len(parameters):
        arguments += ["*", "..."]
    return f"`{name}({', '.join(arguments)})`"


def argument_table(documented: Any, title: str, arguments: list[Any]) -> str:
    """Return the table of a docstring's arguments or fields, with a column of defaults if any has one."""
    defaults = default_values(documented)
    rows = [
        [f"`{argument.name}`", format_default(defaults.get(argument.name, _REQUIRED)), argument.description]
        for argument in arguments
    ]
    if any(default for _, default, _ in rows):
        return format_table([title, "Default", "Meaning"], rows)
    return format_table([title, "Meaning"], [[name, meaning] for name, _, meaning in rows])


def docstring_paragraphs(documented: Any) -> Iterator[str]:
    """Yield each section of a Google-style docstring as Markdown."""
    for section in griffe.Docstring(inspect.getdoc(documented) or "").parse("google", warnings=False):
        if section.kind.value == "parameters":
            yield argument_table(documented, "Argument", section.value)
        elif section.kind.value == "attributes":
            yield argument_table(documented, "Field", section.value)
        elif section.kind.value == "returns":
            description = " ".join(returned.description for returned in section.value)
            yield "**Returns.** " + " ".join(description.split())
        else:
            yield section.value


def documented_members(owner: type) -> Iterator[tuple[str, Any]]:
    """Yield the public methods and properties that get a section, with their names.

    For an environment these are all that have a docstring, and for another class those that list arguments.
    """
    for name, member in vars(owner).items():
        is_public = not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
        if is_public and member.__doc__ and (issubclass(owner, DayEnv) or "Args:" in member.__doc__):
            yield name, member


def name_paragraphs(name: str) -> Iterator[str]:
    """Yield the paragraphs that describe a function, or a class and its members."""
    documented = PARTS.get(name) or getattr(PUBLIC[name], name)
    yield f"## {name}"
    if name in PUBLIC:
        path = f"{PUBLIC[name].__name__}.{name}"
        yield f"`{path}`" if inspect.isclass(documented) else format_call(path, documented)
    yield from docstring_paragraphs(documented)
    if inspect.isclass(documented):
        for member_name, member in documented_members(documented):
            yield f"### {name}.{member_name}"
            if inspect.isfunction(member):
                yield format_call(member_name, member)
            yield from docstring_paragraphs(member)


def command_paragraphs(name: str) -> Iterator[str]:
    """Yield the paragraphs that describe a command of `fcuc`: its help, its example and its arguments."""
    command = typer.main.get_command(app).commands[name]  # type: ignore[attr-defined]
    description, _, example = inspect.cleandoc(command.help).partition("Example: ")
    yield f"## fcuc {name}"
    yield description.strip()
    yield f"```sh\n{' '.join(example.split())}\n```"
    rows = []
    for option in command.params:
        if option.hidden:
            continue
        is_positional = not option.opts[0].startswith("-")
        flags = [option.name.upper()] if is_positional else [*option.opts, *option.secondary_opts]
        default = "" if option.default is None or option.default is False or option.required else f"`{option.default}`"
        rows.append([", ".join(f"`{flag}`" for flag in flags), default, option.help or ""])
    yield format_table(["Argument", "Default", "Meaning"], rows)


def page_texts() -> dict[Path, str]:
    """Return the text of every generated page, by its path."""
    texts = {}
    kinds = (PAGES, name_paragraphs, _NOTATION), (COMMAND_PAGES, command_paragraphs, _EXIT_STATUS)
    for pages, describe, opening in kinds:
        for stem, (title, names) in pages.items():
            paragraphs = [f"# {title}", _GENERATED_MARK, opening]
            for name in names.split():
                paragraphs += describe(name)
            texts[DOCS / "reference" / f"{stem}.md"] = "\n\n".join(paragraphs) + "\n"
    return texts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    for path, text in page_texts().items():
        if not args.check:
            write_atomically(path, text)
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            sys.exit(f"{path} is out of date. Run python -m tools.results.write_reference")


if __name__ == "__main__":
    main()
