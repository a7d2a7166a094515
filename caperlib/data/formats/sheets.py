"""Read a workbook with calamine. `workbooks` runs this file as a program of its own.

calamine allocates every cell between a sheet's corners before it reports the size, and it aborts
the process if memory runs out. So it runs in a subprocess, with a limit on memory.
"""

import pickle
import re
import sys
import zipfile
from contextlib import suppress
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

from python_calamine import load_workbook

_BASE_BYTES, _CELL_BYTES = 700_000_000, 45  # For calamine and Python together.
_ERROR = re.compile(rb"""(<(?:\w+:)?c\b[^<>]* t=["'])e(?=["'])""")
# A formula with no stored result. One whose result is empty text is marked t="str".
_UNCALCULATED = re.compile(
    rb'(<c r="[A-Z]+\d+")(?![^<>]*t="str")[^<>/]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_STYLED = re.compile(rb'(<c r="[A-Z]+\d+") s="(\d+)"(?: t="n")?>(?:<f[^<]*(?:</f>)?)?<v>(\d+)</v>')


def sheets(data: bytes, most_cells: int) -> list[dict[str, Any]]:
    """Each sheet's title, visibility, size, rows and merged ranges; no rows if it is too large."""
    book = load_workbook(BytesIO(_as_shown(data) if data.startswith(b"PK") else data))
    found = []
    for about in book.sheets_metadata:
        if about.typ != type(about.typ).WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        height, width = (last + 1 for last in sheet.end or (-1, -1))
        found.append(
            {
                "title": about.name,
                "visible": about.visible == type(about.visible).Visible,
                "size": (height, width),
                "rows": sheet.to_python(False) if height * width <= most_cells else [],
                "merged": sheet.merged_cell_ranges or [],
            }
        )
    return found


def _as_shown(data: bytes) -> bytes:
    """Mark as text the cells that calamine would blank (errors) or shorten (007)."""
    shown = BytesIO()
    with zipfile.ZipFile(BytesIO(data)) as source, zipfile.ZipFile(shown, "w") as target:
        names = source.namelist()
        widths = _padded_styles(source.read("xl/styles.xml")) if "xl/styles.xml" in names else {}

        def pad(cell: re.Match[bytes]) -> bytes:
            width = widths.get(int(cell[2]))
            return cell[1] + b' t="str"><v>%s</v>' % cell[3].zfill(width) if width else cell[0]

        for name in dict.fromkeys(names):
            xml = source.read(name)
            if name == "content.xml":  # ods: an error's text stands behind an empty value.
                xml = xml.replace(b' office:string-value=""', b"")
            elif name.endswith(".xml"):
                xml = _ERROR.sub(rb"\1str", xml)
                xml = _UNCALCULATED.sub(rb'\1 t="str"><v>#FORMULA NOT CALCULATED</v></c>', xml)
                xml = _STYLED.sub(pad, xml) if widths else xml
            target.writestr(name, xml)
    return shown.getvalue()


def _padded_styles(xml: bytes) -> dict[int, int]:
    """The width of each style like 0000, which is how a sheet shows the history 0110."""
    styles = ElementTree.fromstring(xml)
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in styles.findall("{*}numFmts/*")}
    used = (codes.get(style.get("numFmtId"), "") for style in styles.findall("{*}cellXfs/*"))
    return {at: len(code) for at, code in enumerate(used) if re.fullmatch("0{2,255}", code)}


if __name__ == "__main__":
    cells = int(sys.argv[1])
    with suppress(ImportError, ValueError, OSError):  # Windows and macOS have no such cap.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_BASE_BYTES + _CELL_BYTES * cells,) * 2)
    pickle.dump(sheets(sys.stdin.buffer.read(), cells), sys.stdout.buffer)
