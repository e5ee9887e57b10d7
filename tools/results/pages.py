"""Put what a tool has made into the manual. A table stands in its page between `<!-- MARK -->` and `<!-- end -->`."""

from pathlib import Path

from fcuc_bench._util.files import write_atomically

DOCS = Path(__file__).resolve().parents[2] / "docs"
RESULTS = DOCS / "results"
IMAGES = DOCS / "images"


def put_in_page(mark: str, text: str) -> None:
    """Replace what follows `<!-- mark -->`, up to `<!-- end -->`, in the one page that has this mark."""
    opening = f"<!-- {mark} -->\n"
    closing = "<!-- end -->"
    (page,) = (page for page in DOCS.rglob("*.md") if opening in page.read_text(encoding="utf-8"))
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    _, _, after = rest.partition(closing)
    write_atomically(page, f"{before}{opening}\n{text}{closing}{after}")
