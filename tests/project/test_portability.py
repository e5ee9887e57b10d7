"""What Windows needs, as far as any platform can check it."""

import ast
import os
import shutil
import subprocess
import sys

from tests.support.helpers import ROOT

LINKED = "baselines", "envs", "scenarios"
BINARY = "os.open", "archive.open"
FILES = sorted(
    {
        path.resolve()
        for folder in ("fcuc_bench", *LINKED, "tools", "examples", "tests")
        for path in (ROOT / folder).rglob("*.py")
    }
)


def nodes(kind):
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield f"{path.name}:{node.lineno}", node


def uses_the_platforms_encoding(call):
    name, keywords = ast.unparse(call.func), {keyword.arg for keyword in call.keywords}
    modes = [own.value for own in call.args if isinstance(own, ast.Constant) and isinstance(own.value, str)]
    opens_text = name.split(".")[-1] == "open" and name not in BINARY and not any("b" in mode for mode in modes[-1:])
    pipes_text = "subprocess" in name and "text" in keywords
    whole_text = name.endswith(".write_text") or (name.endswith(".read_text") and not call.args)
    return (opens_text or pipes_text or whole_text) and "encoding" not in keywords


def test_text_is_read_and_written_in_a_named_encoding():
    assert [place for place, call in nodes(ast.Call) if uses_the_platforms_encoding(call)] == []


def test_no_module_needs_posix_to_be_imported():
    tops = [
        (place, [own.name for own in node.names] + [getattr(node, "module", None)])
        for place, node in nodes(ast.Import | ast.ImportFrom)
        if node.col_offset == 0
    ]
    assert [place for place, names in tops if {"resource", "fcntl", "pwd", "termios"} & set(names)] == []


def test_a_clone_with_no_symbolic_links_runs_from_its_root(tmp_path):
    shutil.copytree(ROOT / "fcuc_bench", tmp_path / "fcuc_bench", ignore=shutil.ignore_patterns(*LINKED, "__pycache__"))
    for name in LINKED:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        (tmp_path / "fcuc_bench" / name).write_text(f"../{name}", encoding="utf-8")
    code = "from fcuc_bench import baselines as b, envs as e, scenarios as s; print(b.__file__, e.__file__, s.__file__)"
    env = os.environ | {"PYTHONPATH": ""}
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, encoding="utf-8")
    assert found.strip() == " ".join(str(tmp_path / name / "__init__.py") for name in LINKED)
