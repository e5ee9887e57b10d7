"""The cache of compiled kernels, when the source is edited."""

import shutil
from pathlib import Path

import fcuc_bench as fb
from tests.support.helpers import run_script


def test_a_kernel_is_compiled_again_when_a_constant_that_it_reads_has_changed(tmp_path):
    copy = shutil.copytree(Path(fb.__file__).parent, tmp_path / "fcuc_bench", ignore=shutil.ignore_patterns("*.pyc"))
    script = "from fcuc_bench.model.forecast import mix; print(mix._python_dispatcher.stats.cache_path)"
    folders = [run_script(tmp_path, script)]
    for name in ("cli/console.py", "model/forecast.py"):
        (copy / name).write_text((copy / name).read_text(encoding="utf-8") + "# Edited.\n", encoding="utf-8")
        folders.append(run_script(tmp_path, script))
    assert folders[0] == folders[1] != folders[2]
