"""The manual's code runs, its links lead somewhere, and it has every public name."""

import inspect
import os
import re
import subprocess
import sys

import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench import envs, estimation, scenarios, testing
from tests.support.helpers import ROOT

PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
PUBLIC = {name: package for package in (fb, envs, estimation, scenarios, testing) for name in package.__all__}
SCRIPTS = {
    **{name: "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)) for name, text in PAGES.items()},
    **{f"examples/{path.name}": path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("examples/*.py"))},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, code in SCRIPTS.items() if code])
def test_the_code_of_a_page_or_an_example_runs(name, tmp_path):
    if "sb3_contrib" in SCRIPTS[name]:
        pytest.importorskip("sb3_contrib")
    (tmp_path / "script.py").write_text(SCRIPTS[name], encoding="utf-8")
    # Threads that spin while the other tests hold the cores would take ten times as long.
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=env, capture_output=True, encoding="utf-8", check=False
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.strip()


def test_links_lead_somewhere():
    broken = []
    for name, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            path = (ROOT / name).parent / target if target else ROOT / name
            if not path.exists() or (anchor and anchor not in anchors(path)):
                broken.append((name, target, anchor))
    assert broken == []


def anchors(path):
    """Return the anchors of a page's headings."""
    titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_no_page_takes_over_ten_minutes_at_150_words_a_minute():
    prose = {name: re.sub(r"<!-- \S+ -->.*?<!-- end -->", "", text, flags=re.DOTALL) for name, text in PAGES.items()}
    words = {name: len(re.findall(r"\S*\w\S*", text)) for name, text in prose.items()}
    assert {name: count for name, count in words.items() if count > 1500} == {}


def test_the_site_lists_every_page():
    site = (ROOT / "zensical.toml").read_text(encoding="utf-8")
    assert [name for name in PAGES if name.startswith("docs/") and f'"{name.removeprefix("docs/")}"' not in site] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_in_the_reference_with_each_of_its_arguments(name):
    documented = getattr(PUBLIC[name], name)
    assert any(f"\n## {name}\n" in text for page, text in PAGES.items() if page.startswith("docs/reference/"))
    assert documented.__doc__
    if name not in ("InputError", "Estimator"):
        listed = re.findall(r"^    (\w+): ", inspect.cleandoc(documented.__doc__), re.M)
        arguments = [argument for argument in inspect.signature(documented).parameters if not argument.startswith("_")]
        assert sorted(listed) == sorted(arguments)


def test_the_readme_s_table_is_that_of_the_boards():
    paper, relays = (
        pd.read_csv(ROOT / f"docs/results/tables/la-palma.trade-off{rule}.csv", index_col="Method")
        for rule in ("", ".relays")
    )
    rows = re.findall(r"^\| `(\S+)` \|.*\| (\S+) \| (\S+) \| (\d+) \|$", PAGES["README.md"], re.M)
    assert len(rows) > 10
    for method, by_paper, by_relays, lost_mw in rows:
        assert by_paper == (f"{paper['Gap %'][method]:.2f}" if method in paper.index else "-")
        assert by_relays == f"{relays['Gap %'][method]:.2f}"
        assert abs(int(lost_mw) - relays["Relays MW"][method]) <= 0.5


def test_the_citation_has_this_version():
    assert f"\nversion: {fb.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
