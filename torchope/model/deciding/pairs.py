"""A result document's differences, with the places of their two sides. The logging policy's is the last."""

from collections.abc import Iterator
from itertools import combinations

from torchope.model.assessment import Entry


def sides(document: Entry) -> list[Entry]:
    return [*document["policies"], document["logging"]]


def pairs(document: Entry) -> Iterator[tuple[Entry, int, int]]:
    count = len(document["policies"])
    places = [*combinations(range(count), 2), *((first, count) for first in range(count))]
    for pair, own in zip(
        [*document["differences"], *document["logging"]["differences"]], places, strict=True
    ):
        yield pair, *own


def restate(document: Entry, pair: Entry, first: int, second: int, interval: list[float]) -> None:
    """Give a difference a new interval, after its sides have changed."""
    entries, (low, high) = sides(document), interval
    pair["estimate"] = entries[first]["estimate"] - entries[second]["estimate"]
    pair["interval"], pair["distinguishable"] = interval, low > 0 or high < 0
