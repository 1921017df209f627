"""The page's template, filled in. Every value is escaped on the way."""

from functools import cache
from pathlib import Path

import jinja2

from torchope.results import wording
from torchope.results.document import Document
from torchope.results.report import plots, prose


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(percent=wording.percent, brief=prose.brief)
    environment.globals.update(wording=wording, plots=plots, prose=prose)
    return environment.get_template("report.html")


def render(document: Document) -> str:
    return _template().render(document=document, figures=wording.Figures.of(document))
