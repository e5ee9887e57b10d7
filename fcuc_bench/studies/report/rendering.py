"""HTML pages that need no other file, no network and no script."""

import base64
from pathlib import Path

import jinja2


def render(template: Path, **values: object) -> str:
    """Fill in a template, with users' text escaped. It may extend `base.html.j2`, and use `table.html.j2`."""
    loader = jinja2.FileSystemLoader([template.parent, Path(__file__).parent])
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template(template.name).render(**values)


def as_data_url(png: bytes) -> str:
    """Return a PNG as an address that embeds it in the page."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
