"""report.html, and a result in a notebook, as a parser sees them."""

import re
from html.parser import HTMLParser

import pytest

from torchope import Comparison
from torchope.results.report import plots
from torchope.results.report.page import render

MARKUP = """</title><script>alert(1)</script><img src=x> "' onload=x &amp; {{ 7 * 7 }}"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.pieces = [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self.pieces.append(data)


def renamed(value, names, suffix):
    if isinstance(value, dict):
        return {key: renamed(item, names, suffix) for key, item in value.items()}
    if isinstance(value, list):
        return [renamed(item, names, suffix) for item in value]
    return value + suffix if value in names else value


@pytest.mark.parametrize("show", [render, lambda document: Comparison._from_dict(document)._repr_html_()])
def test_names_from_files_stay_text(document, show):
    document["policies"][0]["warnings"] = [{"code": "overlap", "message": "State icu"}]
    names = ("treat", "wait", "fever", "State icu", "calm", "low", "ward.csv", "Ignored: nurse.", "game")
    plain, marked = Page(show(document)), Page(show(renamed(document, names, MARKUP)))
    assert marked.elements == plain.elements
    for name in names if show is render else names[:4]:
        assert name + MARKUP in marked.text


def test_the_page_runs_and_fetches_nothing(document):
    html = render(document)
    for tag, attributes in Page(html).elements:
        assert tag not in ("script", "link", "img", "iframe", "object")
        assert not {"src", "href"} & set(attributes)
    assert not re.search(r"url\(|@import|https?:", html)


def test_the_answer_and_its_warnings_come_first(document):
    document["policies"][1]["warnings"] = [{"code": "overlap", "message": "Half of it is unlogged."}]
    page = Page(render(document))
    sections = [attributes["id"] for tag, attributes in page.elements if tag == "section"]
    assert sections == ["answer", "estimates", "overlap", "confounder", "sensitivity", "run"]
    order = ["reasons for doubt", "-2.410", "Half of it is unlogged.", "treat - wait", "Other estimates"]
    assert sorted(order, key=page.text.index) == order
    assert "No check raised a warning" not in page.text
    answer = render(document).split("</section>")[0]
    assert (answer.count("<h1"), answer.count("<figure"), answer.count("<table")) == (1, 1, 1)


def test_a_notebook_styles_nothing_but_the_result(document):
    style = re.search(r"(?s)<style>(.*)</style>", render(document, "notebook.html"))[1]
    rules = re.findall(r"(?m)^ *([^@/\n][^{\n]*)\{", style)
    assert rules and all(part.strip().startswith(".torchope") for rule in rules for part in rule.split(","))


@pytest.mark.parametrize(
    ("interval", "words", "arrows"),
    [
        ([-2.45, -2.37], "[-2.450, -2.370]", 0),
        ([None, -2.37], "at most -2.370", 1),
        ([None, None], "unbounded", 2),
    ],
)
def test_an_unbounded_end_is_said_and_drawn(document, interval, words, arrows):
    document["policies"][0]["interval"] = interval
    page = Page(render(document))
    assert f"treat -2.410 {words}" in page.text
    assert sum(attributes.get("d", "").startswith("M0 0 l") for _, attributes in page.elements) == arrows
    assert not re.search(r"\b(None|nan)\b", page.text)


def test_marks_lie_where_the_axis_says(document):
    axis = plots.values_axis(document)
    (start, first), *_, (end, last) = [(place, float(label)) for place, label in axis.ticks]
    marks = [found for _, found in Page(render(document).split("<figcaption")[0]).elements]
    places = [
        float(mark["x"][:-1]) for mark in marks if mark.get("class") in ("unadjusted", "point", "truth")
    ]
    read_off = [first + (place - start) * (last - first) / (end - start) for place in places]
    assert read_off == pytest.approx([-4.1, -2.41, -2.4, -2.1, -3.44, -3.43, -2.43], abs=0.002)


def test_a_wild_estimator_does_not_squash_the_headlines(document):
    document["policies"][0]["estimates"]["unadjusted"]["value"] = 1e9
    axis = plots.values_axis(document)
    assert axis.at(-2.41) - axis.at(-3.44) > 30
    assert axis.at(1e9) == 100


def test_rare_actions_are_summed_and_not_dropped():
    shares = [number / 435 for number in range(30)]
    rows = plots.action_rows(list(range(30)), [shares])
    assert [name for name, _ in rows] == [*map(str, range(19, 30)), "19 others"]
    assert sum(values[0] for _, values in rows) == pytest.approx(1)
