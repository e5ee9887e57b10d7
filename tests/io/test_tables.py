"""Reading users' tables: encodings, layouts, workbooks, numbers and dates."""

import datetime
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

from fcuc_bench.errors import InputError
from fcuc_bench.io.dates import read_timestamps
from fcuc_bench.io.numbers import find_decimal_mark, parse_number, read_numbers
from fcuc_bench.io.tables import read_table
from fcuc_bench.io.text import read_text
from tests.support.helpers import CASES


@pytest.fixture
def table(tmp_path):
    """Read text, or a workbook's sheets, as a table whose wanted columns are `a` and `b`."""

    def read(content, **options):
        path = tmp_path / "table"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for name, rows in content.items():
                sheet = book.create_sheet(name)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, lambda title: title in ("a", "b"), max_bytes=10**6, max_rows=1000, **options)

    return read


def numbers_in_a_and_b(table):
    mark = find_decimal_mark(table, table.columns, "Say which.")
    return [read_numbers(table, table.header.index(title), mark).tolist() for title in "ab"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_reads_the_same_in_every_encoding(tmp_path, encoding):
    (tmp_path / "f").write_bytes("São Tomé: 5 €\r\nnext\rlast\n".encode(encoding))
    assert read_text(tmp_path / "f", max_bytes=1000) == "São Tomé: 5 €\nnext\nlast\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("template", ["name,p\nG{},1\n", 'name = "Cr{}te"\n', "a,b\n1,caf{}", "time,T ({}C)\n1,2\n"])
def test_a_short_file_with_one_accent_or_symbol_is_decoded(tmp_path, encoding, template):
    for character in bytes(range(128, 256)).decode("cp1252", errors="ignore"):
        text = template.format(character)
        (tmp_path / "f").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "f", max_bytes=1000) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_come_at_the_end_of_a_long_file(tmp_path, encoding):
    text = "1,2\n" * 200_000 + "Año\n"
    (tmp_path / "f").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "f", max_bytes=10**6) == text


@pytest.mark.parametrize(("code_page", "word"), [("mac_roman", "terça"), ("shift_jis", "負荷"), ("cp1253", "Φορτίο")])
def test_a_named_code_page_applies_only_to_files_that_are_not_unicode(table, code_page, word):
    for encoding in (code_page, "utf-8", "utf-16"):
        assert table(f"a,b\n{word},2\n".encode(encoding), encoding=code_page).columns[0] == [word]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "no such file"), (".", "a folder"), ("image", "binary"), ("long", "too large"), ("a\0", "cannot read")],
)
def test_what_is_no_text_file_is_refused(tmp_path, name, cause):
    (tmp_path / "image").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02")
    (tmp_path / "long").write_text("x" * 101, encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name, max_bytes=100)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,1200\n-2,0.25\n",
        "a;b\n1,5;1.200\n-2;0,25",
        "sep=;\na;b\n1,5;1 200\n\u22122;0,25",
        "a\tb\n1.5\t1,200\n-2\t.25\n",
        '"a", "b"\n"1,5", "1200"\n"-2", "0,25"\n',
        "Report, 2024; final\nb,exported\n\n b , a ,\n1.2e3,1.5,\n,,\n   \n0.25,-2,\nTotal,3\n",
        "```csv\na,b,other\n1.5,1200,x\na,b,other\n-2,0.25\n```\n",
    ],
)
def test_layouts_and_number_spellings_read_the_same(table, text):
    assert numbers_in_a_and_b(table(text)) == [[1.5, -2], [1200, 0.25]]


def test_what_was_left_out_is_noted(table):
    found = table("Año 2024\na,b\n1,2\n\n3\nTotal,2\n".encode("cp1252"))
    assert found.lines == [3, 5]
    assert [note.split(",")[0] for note in found.notes] == [
        "read as Windows-1252",
        "ignored line 1 above the header",
        "ignored line 6 of totals",
        "took the last cells as empty on line 5",
    ]


@pytest.mark.parametrize(
    ("text", "value"), [("a,b\n6.630,0\n", 6.63), ("a;b\n6,630;0\n", 6.63), ("a;b\n6.630;0,5\n", 6630)]
)
def test_three_decimals_follow_the_evidence_or_the_separator(table, text, value):
    assert numbers_in_a_and_b(table(text))[0] == [value]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("a,b\n", "no rows of data"),
        ("a,b\n1,5,2\n", "line 2: 3 cells, but the header"),
        ("a;b\n1.234;5\n", "line 2, column 'a': '1.234' is ambiguous.*Say which"),
        ("a;b\n998;1,002\n", "'1,002' is ambiguous"),
        ("a;b\n1,5;2\n1;2.5\n", "line 3, column 'b': '2.5' is not a number, as the table's decimal mark is ','"),
        ("a,b\n" + "1,2\n" * 1001, "too many rows"),
        ("a,b" + ",c" * 1000 + "\n1,2\n", "too many columns"),
        ('a,b\n1,"2\n' + ("x" * 1000 + "\n") * 200, "line 2: not a table"),
        (b"PK\x03\x04 and no more", "cannot open this as a workbook"),
        (b"\xd0\xcf\x11\xe0 and no more", "cannot open this as a workbook"),
    ],
    ids=range(11),
)
def test_bad_tables_are_refused_by_place(table, content, message):
    with pytest.raises(InputError, match=message):
        numbers_in_a_and_b(table(content))


@pytest.mark.parametrize("text", ["nan", "inf", "1e999", "1_000", "1.2.3", "12,34.5", "5 MW", "0x10", "True"])
def test_only_finite_numbers_are_numbers(text):
    assert parse_number(text, ".") is None


def test_a_workbook_gives_the_sheet_with_the_table(table):
    found = table({"About": [["Made up"]], "Data": [[], [], [None, "a", "b"], [None, 1.234, "2,5"]]})
    assert numbers_in_a_and_b(found) == [[1.234], [2.5]]
    assert found.lines == [4]
    assert found.notes == ["ignored sheet 'About'"]


@pytest.mark.parametrize("rows", [3, 40_000])
@pytest.mark.parametrize(
    ("start", "line"), [('"Title\na,b\n', 1), ('Site,"East\na,b\n', 1), ('a,b,note\n1,2,"check\n', 2)]
)
def test_an_open_quote_that_takes_in_other_rows_is_refused(tmp_path, start, line, rows):
    (tmp_path / "f").write_text(start + "3,4\n" * rows, encoding="utf-8")
    with pytest.raises(InputError, match=f"line {line}: .*quote.* left open"):
        read_table(tmp_path / "f", lambda title: title in ("a", "b"), max_bytes=10**6, max_rows=10**6)


def last_column(path):
    found = read_table(path, lambda title: title.endswith(("_pct", "_mw")), max_bytes=10**6, max_rows=100)
    return read_numbers(found, len(found.header) - 1, ".").tolist()


def formatted_workbook(path, title, cells):
    """The table is on the second sheet, away from its corner. `cells` are pairs of a value and a number format."""
    book = openpyxl.Workbook()
    book.active["C4"].number_format = "0%"
    sheet = book.create_sheet("R&D")
    sheet["B2"] = "block"
    sheet["C2"] = title
    for row, (value, number_format) in enumerate(cells, 3):
        sheet.cell(row, 3, value).number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("title", ["demand_pct", "charge_pct"])
def test_percentages_are_read_as_they_are_shown(tmp_path, title):
    cells = [(0.07, "0%"), (0.6, "General"), (0.065, "0.0 %"), (1, "0.00%"), (0.5, '0.0"%"'), (0.5, "0.0\\%")]
    assert last_column(formatted_workbook(tmp_path / "a.xlsx", title, cells)) == [7, 0.6, 6.5, 100, 0.5, 0.5]
    (tmp_path / "a.csv").write_text(f"block;{title}\na;6.5%\nb;6,5\u00a0%\nc;0.6\n", encoding="utf-8")
    assert last_column(tmp_path / "a.csv") == [6.5, 6.5, 0.6]


def test_a_percentage_in_any_other_column_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("block,p_min_mw\na,35%\n", encoding="utf-8")
    for path in (tmp_path / "a.csv", formatted_workbook(tmp_path / "a.xlsx", "p_min_mw", [(0.35, "0%")])):
        with pytest.raises(InputError, match="column 'p_min_mw': '35%' is a percentage"):
            last_column(path)


def open_document(path, value_type):
    with zipfile.ZipFile(CASES / "hour_24.ods") as sample, zipfile.ZipFile(path, "w") as archive:
        for name in set(sample.namelist()) - {"content.xml"}:
            archive.writestr(name, sample.read(name))
        cells = 'string" office:string-value="demand_pct', f'{value_type}" office:value="0.06'
        rows = [f'<table:table-row><table:table-cell office:value-type="{cell}"/></table:table-row>' for cell in cells]
        archive.writestr("content.xml", f'<body><table:table table:name="S">{"".join(rows)}</table:table></body>')
    return path


def test_a_fraction_is_refused_where_the_workbook_may_show_it_as_a_percentage(tmp_path):
    assert last_column(open_document(tmp_path / "plain.ods", "float")) == [0.06]
    with pytest.raises(InputError, match=r"line 2.*may stand for 0.06 % or 6 %"):
        last_column(open_document(tmp_path / "percent.ods", "percentage"))


def test_rival_sheets_need_a_choice(table):
    sheets = {"One": [["a", "b"], [1, 2]], "Two": [["a", "b"], [3, 4]]}
    assert numbers_in_a_and_b(table(sheets, sheet="two")) == [[3], [4]]
    with pytest.raises(InputError, match="'One', 'Two' could each be the table"):
        table(sheets)
    with pytest.raises(InputError, match="Did you mean 'Two'"):
        table(sheets, sheet="Twoo")


def test_a_stray_cell_in_a_far_corner_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ40000"] = "a"
    book.save(tmp_path / "wide.xlsx")
    with pytest.raises(InputError, match="reaches cell ZZ40000"):
        read_table(tmp_path / "wide.xlsx", bool, max_bytes=10**6, max_rows=10**6)


@pytest.mark.parametrize(
    "text",
    [
        "2017-02-14 13:30",
        "2017-02-14T13:30:00.000",
        "2017-02-14 13:29:59.999",
        "2017/2/14 13:30",
        "14/02/2017 13:30",
        "2/14/17 1:30 PM",
        "14.02.2017 13:30:00",
        "14-Feb-17 13:30",
        "Tuesday, February 14, 2017 1:30 p.m.",
        "201702141330",
        "42780.5625",
        datetime.datetime(2017, 2, 14, 13, 30),
    ],
)
def test_date_spellings_read_the_same(table, text):
    stamps = read_timestamps(table({"S": [["a", "b"], [text, 1]]}), 0)
    moment = np.datetime64(int(stamps.day[0]), "D") + np.timedelta64(int(stamps.clock_s[0]), "s")
    assert moment == np.datetime64("2017-02-14T13:30")
    assert np.isnan(stamps.offset_s[0])


def test_twelve_am_twelve_pm_and_utc_offsets_are_read(table):
    stamps = read_timestamps(table("a,b\n2017-02-14 12:00 AM -03:30,1\n2017-02-14 12:00 pm Z,1\n"), 0)
    assert stamps.clock_s.tolist() == [0, 43200]
    assert stamps.offset_s.tolist() == [-12600, 0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2017", "02/01/2017"], "line 3.*ambiguous.*--day-first or --month-first"),
        (["13/01/2017", "01/14/2017"], "line 3.*not a date"),
        (["2017-01-12", "13/01/2017"], "line 3.*spelt like those above"),
        (["2017-02-30 00:00"], "line 2.*not a date"),
        (["2017-02-14 25:00"], "line 2.*not a time"),
    ],
)
def test_doubtful_dates_are_refused(table, cells, message):
    with pytest.raises(InputError, match=message):
        read_timestamps(table("a,b\n" + "".join(f"{cell},1\n" for cell in cells)), 0)


def test_reading_systems_and_stored_imports_loads_nothing_heavy():
    code = "import sys, fcuc_bench.scenarios.system_files, fcuc_bench.scenarios.imports.archive; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8", check=True).stdout
    assert not {"pandas", "numba", "pooch", "python_calamine"} & set(modules.split())
