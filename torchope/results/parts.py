"""What a result says of curves and groups. Older documents lack these fields."""

from torchope.results import wording
from torchope.results.document import Document

SHOWN_STEPS = 12


def series(document: Document, part: str) -> list[Document]:
    """The policies, and then the logging one, as far as they have a `curve` or `groups`."""
    return [entry for entry in wording.with_logging(document) if entry.get(part)]


def gains(document: Document, part: str) -> list[Document]:
    """The same of the differences."""
    pairs = [pair for pair in wording.differences(document) if pair.get(part)]
    return [pair | {"name": f"{pair['first']} - {pair['second']}"} for pair in pairs]


def curve_table(document: Document) -> list[list[str]]:
    """A row for each step, or for a few that are evenly spaced."""
    if not (entries := series(document, "curve")) or (steps := len(entries[0]["curve"])) < 2:
        return []
    cell = wording.Figures.of(document).both
    places = range(steps - 1, -1, -((steps - 1) // SHOWN_STEPS + 1))[::-1]
    rows = [[f"{at + 1:,}", *(cell(entry["curve"][at]) for entry in entries)] for at in places]
    return [["up to step", *(entry["name"] for entry in entries)], *rows]


def group_tables(document: Document) -> list[list[list[str]]]:
    """Of the values, and of the differences with whether the groups differ in each."""
    values, pairs = series(document, "groups"), gains(document, "groups")
    tables = [_group_table(document, entries) for entries in (values, pairs) if entries]
    if pairs:
        tables[-1].append(
            ["groups differ", *("yes" if pair["groups_differ"] else "not shown" for pair in pairs)]
        )
    return tables


def _group_table(document: Document, entries: list[Document]) -> list[list[str]]:
    groups = zip(*(entry["groups"] for entry in entries), strict=True)
    rows = [[cells[0]["name"], *map(wording.Figures.of(document).both, cells)] for cells in groups]
    return [[f"{document['by']} at the start", *(entry["name"] for entry in entries)], *rows]
