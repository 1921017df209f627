"""The report's template, or the notebook's, filled in. Every value is escaped on the way."""

from pathlib import Path

import jinja2

from torchope.base.naming import with_python_note
from torchope.results import doubts, improvement, parts, wording
from torchope.results.document import Document
from torchope.results.report import plots, prose

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(percent=wording.percent, brief=prose.brief, in_python=with_python_note)
_TEMPLATES.globals.update(
    wording=wording, doubts=doubts, improvement=improvement, parts=parts, plots=plots, prose=prose
)


def render(document: Document, template: str = "report.html") -> str:
    return _TEMPLATES.get_template(template).render(document=document, figures=wording.Figures.of(document))
