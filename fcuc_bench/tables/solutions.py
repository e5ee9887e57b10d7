"""Solvers' solution files, as far as they name the variables of our MPS models."""

import math
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

from fcuc_bench.errors import InputError
from fcuc_bench.tables.text import read_text

_VARIABLE = re.compile(r"(?<![\w.])(on|output|charge|discharge)_(\d{1,6})_(\d{1,6})(?![\w.])")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]|,\d)"
# What follows a name: `1.5` (Gurobi, SCIP, CBC, HiGHS), `* 1.5` (GLPK), `value="1.5"` (CPLEX) or `"X": 1.5` (JSON).
_AFTER = re.compile(rf"""(?:"[^<>]*?\svalue="|"\s*,\s*"X"\s*:\s*"?|"?\s*[:=,;]\s*|\s+(?:\*\s+)?)({_NUMBER})""")
# HiGHS's pretty style has the name last: index, status, lower, upper, value, dual, type.
_BEFORE = re.compile(rf"\s*\d+\s+(?:[A-Z]{{2}}\s+)?\S+\s+\S+\s+({_NUMBER})\s")
_ISLAND = re.compile(r"(?<![\w.])island_([0-9a-f]{16})\b")
# In a file of several solutions, each begins with its objective, as CPLEX, Gurobi, SCIP, CBC and HiGHS write it.
_OBJECTIVE = re.compile(rf'(?:\bobjective ?value[ :="]+|^Objective +)({_NUMBER})', re.MULTILINE | re.IGNORECASE)
# HiGHS goes on to name the variables again, with their dual values and their places in the basis.
_AFTER_THE_VALUES = re.compile(r"^# (Dual solution values|Basis)", re.MULTILINE)
# How GLPK, CBC, HiGHS, SCIP and CPLEX say that the values in their file are no solution.
_NO_SOLUTION = re.compile(
    r"^Status: +(INTEGER )?(UNDEFINED|EMPTY|INFEASIBLE|UNBOUNDED)"
    r"|^(Integer infeasible|Infeasible|Unbounded)\b"
    r"|^Stopped on .*no integer solution"
    r"|^(Model status *:|solution status:) *(infeasible|unbounded)"
    r"|\bsolutionStatusString=\"[^\"]*(infeasible|unbounded)[^\"]*\"|\bprimalFeasible=\"0\"",
    re.MULTILINE | re.IGNORECASE,
)


def island_variable(fleet_hash: str) -> str:
    return f"island_{fleet_hash}"


def solution_text(path: Path, unit_names: tuple[str, ...], max_bytes: int) -> str | None:
    """The file's text, if it is a solver's and no table. The reader of tables reports a file that cannot be read."""
    try:
        text = read_text(path, max_bytes=max_bytes)
    except InputError:
        return None
    named = (
        ("output_" in text or "charge_" in text)
        and _VARIABLE.search(text)
        and not any(map(_VARIABLE.search, unit_names))
    )
    return text if named or path.suffix.lower() == ".sol" else None


def read_solution(path: Path, text: str, fleet_hash: str) -> dict[tuple[str, int, int], tuple[float, int]]:
    """Return the value and the line of each (kind of variable, hour, unit or store), in the file's best solution."""
    if re.search(r"^ENDATA", text, re.MULTILINE) and re.search(r"^ROWS", text, re.MULTILINE):
        raise InputError(f"{path}: this is the model. Solve it, and give the solver's solution file.")
    if status := _NO_SOLUTION.search(text, 0, 10_000):
        raise InputError(f"{path}: the solver may have found no solution, as it reports {status[0]!r}.")
    if (island := _ISLAND.search(text)) and island[1] != fleet_hash:
        raise InputError(f"{path}: this solves a model of another island, or of this one with other units.")
    found: dict[tuple[str, int, int], tuple[float, int]] = {}
    line, counted, pretty = 1, 0, bool(re.search(r"^ *Index +Status .* Name\s*$", text[:10_000], re.MULTILINE))
    mentions: Counter[str] = Counter()
    for name in _VARIABLE.finditer(text, *_best_solution(text)):
        mentions[name[0]] += 1
        line, counted = line + text.count("\n", counted, name.start()), name.start()
        if pretty:
            value = _BEFORE.match(text, text.rfind("\n", 0, name.start()) + 1, name.start())
        else:
            value = _AFTER.match(text, name.end(), name.end() + 200)
        if value is None:
            raise InputError(f"{path}, line {line}: {name[0]} has no value after it.")
        found.setdefault((name[1], int(name[2]), int(name[3])), (float(value[1]), line))
    # A second list of the same variables changes nothing, but one of other variables would blend with the first.
    if len(set(mentions.values())) > 1:
        repeated, count = mentions.most_common(1)[0]
        raise InputError(
            f"{path}: {repeated} is given {count} times, so this seems to hold several solutions. Keep only one."
        )
    if not any(kind != "on" for kind, *_ in found):
        raise InputError(
            f"{path}: holds no variable such as output_1_1. The solver may have found no solution, or have written "
            "numbers in the place of names. The model must come from fcuc export --format mps."
        )
    return found


def _best_solution(text: str) -> tuple[int, int]:
    """Return where the values of the cheapest solution start and end in the text. Of equal ones it is the first."""
    objectives = {0: math.inf} | {match.start(): float(match[1]) for match in _OBJECTIVE.finditer(text)}
    spans = [span for span in pairwise([*objectives, len(text)]) if _VARIABLE.search(text, *span)]
    start, end = min(spans, key=lambda span: objectives[span[0]], default=(0, 0))
    if duals := _AFTER_THE_VALUES.search(text, start, end):
        end = duals.start()
    return start, end
