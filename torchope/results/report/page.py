"""The report's template, or the notebook's, filled in. Every value is escaped on the way."""

from pathlib import Path

import jinja2

from torchope.base.naming import with_python_note
from torchope.results import answer, doubts, improvement, parts, tables, wording
from torchope.results.document import Document
from torchope.results.notices import notices
from torchope.results.report import plots


def _brief(value: object) -> str:
    """A diagnostic, in few characters."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:z.3g}"
    return "-" if value is None else str(value)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(percent=wording.percent, brief=_brief, in_python=with_python_note)
_TEMPLATES.globals.update(answer=answer, doubts=doubts, improvement=improvement, notices=notices)
_TEMPLATES.globals.update(parts=parts, plots=plots, tables=tables, wording=wording)


def render(document: Document, template: str = "report.html") -> str:
    return _TEMPLATES.get_template(template).render(document=document, figures=wording.Figures.of(document))
