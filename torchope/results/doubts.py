"""What an answer rests on, and all that the logs cannot settle. Older documents lack some of these fields."""

from collections.abc import Sequence

from torchope.results import improvement, wording
from torchope.results.document import Document

CHECKED = 0.9  # of the way to what the labels alone say, which an interval must reach


def of_bounds(document: Document) -> str | None:
    """Says that the intervals are bounds, if they are."""
    if not wording.are_bounds(document):
        return None
    return (
        f"Here each interval is the bounds at strength {document['bounding']['strength']:g}: it holds if "
        "nothing hidden multiplies or divides an action's odds by more than that. The logs cannot check that "
        "figure; give your own with sensitivity.strength. Each estimate is only a guess within its bounds."
    )


def basis(document: Document) -> list[str]:
    """The paragraphs that follow the tables."""
    endings = document["objective"] == "average" and (document.get("logging") or {}).get("endings")
    paragraphs: list[Sequence[str | None]] = [
        improvement.sentences(document),
        [_identification(document), (document.get("confounder") or {}).get("form"), proxies_alone(document)],
        _reversal(document),
        ["Episodes end in these logs: for the return per episode, use objective=episode."] * bool(endings),
    ]
    return [" ".join(filter(None, sentences)) for sentences in paragraphs if any(sentences)]


def _identification(document: Document) -> str:
    confounder = document.get("confounder") or {}
    names = [str(name) for name in confounder.get("views") or ()]
    views = "" if names in ([], ["proxy"]) else f" ({', '.join(names)})"
    share = confounder.get("labeled_share")
    labelled = f"{wording.percent(share)} of the rows" if share else "some of the rows"
    return {
        "oracle": "The confounder's posterior came from an oracle, the simulator. Real logs have none.",
        "given": "The confounder's posterior was given in the logs, and is taken to be right.",
        "labels": f"The confounder was identified by labels: its true value is logged on {labelled}.",
        "proxy": f"The confounder was learned through {'proxies' if names[1:] else 'a proxy'}{views}.",
        "structure": "Only the model's assumed form tells of the confounder: no proxy or label pins it down.",
        "propensity": "The logged propensities were taken to be right, and to cover all that the logger saw.",
        "bridge": "These values rest on the bridge: proxies of two kinds stand in for the confounder.",
        "none": "The confounder was ignored (latent=none), so these values assume that nothing is hidden.",
    }[document["identification"]]


def proxies_alone(document: Document) -> str | None:
    reach = min(own.get("diagnostics", {}).get("label_reach", 1) for own in document["policies"])
    if reach < CHECKED and not wording.are_bounds(document):
        return (
            "The labels are too few to check the model, so these intervals rest mostly on it, and omit "
            "whatever part of the confounder it misses. Label more rows."
        )
    if document["identification"] != "proxy" or wording.are_bounds(document):
        return None
    leader = wording.leader(document)
    plain = wording.unadjusted(leader)
    move = None if plain is None else wording.Figures.of(document).number(leader["estimate"] - plain)
    moved = f" Adjusting for them moved {leader['name']} by {move}." if move else ""
    return (
        "These intervals rest on proxies alone, and omit whatever part of the confounder the proxies miss, "
        f"which no check can see.{moved}{_labels(document)}"
    )


def _labels(document: Document) -> str:
    needs = [pair["labels_needed"] for pair in wording.deciding(document) if "labels_needed" in pair]
    if not needs:
        return ""
    if None in needs:
        return " Labelling even every row might not settle the ranking, since the gap is so small."
    return (
        f" To confirm the ranking without them, look up the confounder on {max(needs):,} random rows or more."
    )


def _reversal(document: Document) -> list[str]:
    """The least strength at which the leader could lose its place, with strengths to judge it by."""
    about = document.get("bounding")
    if not about or not (pairs := wording.deciding(document)):
        return []
    if about["lasting"]:
        return ["No reversing strength is given: it assumes that nothing hidden lasts, and here it does."]
    pair = min(pairs, key=lambda pair: pair["reversing_strength"] or float("inf"))
    least, names = pair["reversing_strength"], " and ".join(wording.ranked(document, pair))
    if least == 1:
        return []
    modelled = about["confounder"] is not None and not about["as_interval"]
    names += ", as the unadjusted values rank them," * about["as_interval"]
    odds = f"over {about['largest_tried']:g}" if least is None else wording.strength(least)
    known = [{"name": "the modelled confounder", "strength": about["confounder"]}] * modelled + about[
        "columns"
    ]
    yardsticks = ", ".join(f"{column['name']} {wording.strength(column['strength'])}" for column in known[:3])
    return [
        f"A {'further ' * modelled}hidden cause, drawn afresh at each step, would have to multiply an "
        f"action's odds by {odds} to make {names} change places.",
        yardsticks and f"Strengths to compare: {yardsticks}.",
    ]
