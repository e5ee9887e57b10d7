"""System files that were edited after an import, and files that break their parser."""

import pytest

import fcuc_bench as fb
from fcuc_bench._util.progress import ignore_progress
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.exports.export import export
from fcuc_bench.scenarios import import_pglib, import_series
from tests.support.helpers import CASES, fcuc


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["islet.toml", "units.csv"])
def test_an_import_whose_system_file_was_edited_says_so(tmp_path, edited):
    export([fb.load_scenario("el-hierro/day-001")], "csv", tmp_path, "", None, Settings(), ignore_progress)
    file = tmp_path / "islet.toml"
    file.write_text(
        'format_version = 1\nextends = "el-hierro"\nunits = "units.csv"\ndamping_pu = 1.0\n', encoding="utf-8"
    )
    before = import_series("mine", file, CASES / "load_mw.csv").scenarios["2021-07-05"]
    file.write_text(file.read_text(encoding="utf-8") + "# A comment.\n", encoding="utf-8")
    assert fb.load_suite("mine") == [before]
    text = (tmp_path / edited).read_text(encoding="utf-8")
    (tmp_path / edited).write_text(text.replace("1.0\n", "2.0\n").replace(",24.0,", ",48.0,"), encoding="utf-8")
    with pytest.warns(UserWarning, match=r"has changed since the import 'mine'.*run 'fcuc import mine' again"):
        assert fb.load_suite("mine") == [before]
    printed = fcuc("bench", "--suite", "mine", "--methods", "priority-list", "--no-reference", cwd=tmp_path).stderr
    assert printed.count(f"{edited} ") == 1


@pytest.mark.parametrize(
    ("text", "cause"), [("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"), ("a = " + "9" * 5000, "of digits")]
)
def test_a_file_that_breaks_its_parser_is_refused(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    (tmp_path / "a.json").write_text(text.removeprefix("a = "), encoding="utf-8")
    with pytest.raises(fb.InputError, match=rf"a\.toml: not valid TOML: .*{cause}"):
        fb.load_system(tmp_path / "a.toml")
    with pytest.raises(fb.InputError, match=r"a\.json: "):
        import_pglib("mine", tmp_path / "a.json")
