"""What Windows needs, as far as any platform can check it."""

import ast
import os
import shutil
import subprocess
import sys

from tests.support.helpers import ROOT

LINKED_FOLDERS = "baselines", "envs", "scenarios"
BINARY_OPENERS = "os.open", "archive.open"
FILES = sorted(
    {
        path.resolve()
        for folder in ("fcuc_bench", *LINKED_FOLDERS, "tools", "examples", "tests")
        for path in (ROOT / folder).rglob("*.py")
    }
)


def nodes(kind):
    """Yield the place and the syntax node of everything of this kind in the project's files."""
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield f"{path.name}:{node.lineno}", node


def uses_the_platforms_encoding(call):
    """True if the call reads or writes text and names no encoding."""
    name = ast.unparse(call.func)
    keywords = {keyword.arg for keyword in call.keywords}
    modes = [arg.value for arg in call.args if isinstance(arg, ast.Constant) and isinstance(arg.value, str)]
    opens_text = (
        name.split(".")[-1] == "open" and name not in BINARY_OPENERS and not any("b" in mode for mode in modes[-1:])
    )
    pipes_text = "subprocess" in name and "text" in keywords
    whole_text = name.endswith(".write_text") or (name.endswith(".read_text") and not call.args)
    return (opens_text or pipes_text or whole_text) and "encoding" not in keywords


def test_text_is_read_and_written_in_a_named_encoding():
    assert [place for place, call in nodes(ast.Call) if uses_the_platforms_encoding(call)] == []


def test_no_module_needs_posix_to_be_imported():
    top_level_imports = [
        (place, [alias.name for alias in node.names] + [getattr(node, "module", None)])
        for place, node in nodes(ast.Import | ast.ImportFrom)
        if node.col_offset == 0
    ]
    assert [place for place, names in top_level_imports if {"resource", "fcntl", "pwd", "termios"} & set(names)] == []


def test_a_clone_with_no_symbolic_links_runs_from_its_root(tmp_path):
    shutil.copytree(
        ROOT / "fcuc_bench", tmp_path / "fcuc_bench", ignore=shutil.ignore_patterns(*LINKED_FOLDERS, "__pycache__")
    )
    for name in LINKED_FOLDERS:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        (tmp_path / "fcuc_bench" / name).write_text(f"../{name}", encoding="utf-8")
    code = "from fcuc_bench import baselines as b, envs as e, scenarios as s; print(b.__file__, e.__file__, s.__file__)"
    env = os.environ | {"PYTHONPATH": ""}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, encoding="utf-8")
    assert printed.strip() == " ".join(str(tmp_path / name / "__init__.py") for name in LINKED_FOLDERS)
