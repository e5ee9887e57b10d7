"""Find the cells that a workbook shows as percentages.

A cell that shows 6% stores 0.06, and python-calamine gives that number without its format.
"""

import io
import re
import zipfile
from xml.etree import ElementTree

_BUILT_IN_PERCENT_FORMATS = ("9", "10")
# A % sign that is quoted, escaped or used as padding does not scale the number.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_ADDRESS = re.compile(rb'\sr="([A-Z]{1,3})(\d{1,9})"')


def percentage_cells(content: bytes, sheet: str) -> set[tuple[bytes, int]] | None:
    """Return the column letters and the row of each such cell, or None if the workbook's formats cannot be read."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "content.xml" in archive.namelist():
                # An OpenDocument file has no addresses on its cells.
                return None if b'value-type="percentage"' in archive.read("content.xml") else set()
            styles = _percent_styles(archive)
            if not styles:
                return set()
            sheet_xml = archive.read(_sheet_path(archive, sheet))
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        return None
    cells = set()
    for tag in re.finditer(rb'<(?:\w+:)?c\s[^<>]*?\bs="(?:%s)"[^<>]*>' % b"|".join(styles), sheet_xml):
        address = _ADDRESS.search(tag[0])
        if address is None:
            return None
        cells.add((address[1], int(address[2])))
    return cells


def _percent_styles(archive: zipfile.ZipFile) -> list[bytes]:
    """Return the numbers of the cell styles that show a percentage."""
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    percent_formats = set(_BUILT_IN_PERCENT_FORMATS)
    for custom in styles.iterfind("{*}numFmts/{*}numFmt"):
        if "%" in _LITERAL.sub("", custom.attrib["formatCode"]):
            percent_formats.add(custom.attrib["numFmtId"])
    numbered = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return [b"%d" % number for number, style in numbered if style.get("numFmtId") in percent_formats]


def _sheet_path(archive: zipfile.ZipFile, name: str) -> str:
    """Return where the archive keeps the sheet of this name."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    link_ids = {sheet.get("name"): value for sheet in sheets for key, value in sheet.items() if key.endswith("}id")}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    return "xl/" + targets[link_ids[name]].removeprefix("/xl/")
