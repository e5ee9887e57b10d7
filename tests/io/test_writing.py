"""Writing tables in which users' text stays text."""

import csv
import io

from hypothesis import given
from hypothesis import strategies as st

from fcuc_bench.io.writing import csv_text, escape_formula, latex_table, markdown_table, unescape_formula


@given(st.text(alphabet="'=+-@\t\r a1", max_size=5))
def test_escaped_text_is_no_formula_and_comes_back(text):
    assert not escape_formula(text).startswith(tuple("=+-@\t\r"))
    assert unescape_formula(escape_formula(text)) == text


def test_csv_escapes_text_only():
    text = csv_text(["=a", "b", "c"], [[-1.5, None, "-x"], [2, "one\rtwo", 'a,"b"']])
    assert text.startswith("'=a,b,c\n-1.5,,'-x\n")
    assert list(csv.reader(io.StringIO(text, newline="")))[2] == ["2", "one\rtwo", 'a,"b"']


def test_a_markdown_table_escapes_markup():
    text = markdown_table(["Method", "Gap"], [["a|b_<i>", "1"]])
    assert text.splitlines() == ["| Method | Gap |", "|---|---:|", r"| a\|b\_&lt;i&gt; | 1 |"]


def test_a_narrow_latex_table_escapes_markup_and_wraps_long_titles():
    lines = latex_table("Costs", "tab:costs", ["Method", "Total cost EUR"], [["a_b", "5 %"]], narrow=True).splitlines()
    assert r"Method & \shortstack[r]{Total\\cost EUR} \\" in lines
    assert r"a\_b & 5 \% \\" in lines
