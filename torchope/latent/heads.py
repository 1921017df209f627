"""Which terms each head of the latent network has, and their priors. Every link of a form adds some."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchope.latent.columns.observed import Layout
from torchope.latent.columns.plan import Plan
from torchope.latent.likelihood import COMPONENTS
from torchope.latent.terms import Term

# Prior standard deviations, of logits and of standardised locations.
SHARED, LOCAL, SUCCESSOR = 8.0, 1.5, 6.0
SCALE_SHARE = 0.2  # of those, for a log scale
INTERPLAY = 0.2  # of those, where a link's effect differs between levels

# A head, the input that its term reads, the prior's spread [1 or inputs, B, width], and the term's link.
Wanted = Iterator[tuple[str, str, Tensor, str]]


def make_heads(plan: Plan, layout: Layout, sizes: dict[str, int], functions: int) -> dict[str, list[Term]]:
    """`sizes` has every input's size, and `functions` is the width of the basis of U."""
    heads: dict[str, list[Term]] = {}
    for wanted in (_levels, _parts, _between_parts):
        for head, source, spread, link in wanted(plan, layout, sizes, torch.eye(functions)[0]):
            if not link or link in plan.form:
                spread = spread if spread.dim() == 3 else spread[None]
                heads.setdefault(head, []).append(Term(source, sizes[source], spread))
    return heads


def _of_state(sizes: dict[str, int]) -> list[str]:
    return [name for name in sizes if name.startswith("column") or name.endswith("state")]


def _of_link(plan: Plan, sizes: dict[str, int]) -> list[tuple[str, float]]:
    """The inputs through which a link reads the state."""
    names = _of_state(sizes)
    # Among many states, each one's own effect is small beside those of its columns.
    return [(name, LOCAL / 4 if name == "state" and len(names) > 1 else LOCAL) for name in names]


def _levels(plan: Plan, layout: Layout, sizes: dict[str, int], common: Tensor) -> Wanted:
    form = plan.form
    # A graded confounder is standard normal at the start, which fixes its scale, and may be shifted.
    shift = torch.tensor([0, 1.0, 0, 0]) if form.continuous else 1 - common
    openings = torch.ones(2 if form.chained else 1)
    yield "prior", "shared", SHARED * torch.outer(shift * (not form.continuous), openings), ""
    for source, spread in _of_link(plan, sizes):
        yield "prior", source, spread * torch.outer(shift, openings), "" if form.chained else "follows_state"
    if not form.chained or form.trait:
        return
    # The columns are for 1, the other functions of u₋, and staying.
    drawn, kept = torch.zeros(2, len(common), 3 if form.continuous else len(common) + 1)
    drawn[:, 0] = shift
    if "lasts" in form:
        kept[:, 1:-1], kept[0, -1] = shift[:, None], 1
    spread = drawn + kept
    if form.continuous:
        spread[2, 0], spread[1:3, -1] = 1, kept[0, -1]
    yield "moving", "shared", SHARED * spread, ""
    yield "moving", "entry", LOCAL * (drawn + kept), "follows_action"
    for source, size in _of_link(plan, sizes):
        yield "moving", source, size * (drawn + INTERPLAY * kept), "follows_state"


def _parts(plan: Plan, layout: Layout, sizes: dict[str, int], common: Tensor) -> Wanted:
    # U's effect is kept to low order, and in sparse logs it is the same in every state.
    every = torch.tensor([1, 1, 0.01, 0]) if plan.form.continuous else torch.ones_like(common)
    local, by_state = common if plan.sparse else every, _of_state(sizes)
    by_cell = [*by_state, "cell"] if "state" in sizes else ["deep_cell"]
    by_action = "action_terms" if "action_terms" in sizes else "action"
    for part, (choices, measurements) in layout.items():
        shares = torch.tensor([1.0] * (sum(choices) + measurements) + [SCALE_SHARE] * measurements)
        if part == "next_state" and plan.moves:
            yield part, "cell", SUCCESSOR * torch.outer(every, shares), ""
            continue
        levels, own = every, local
        if plan.form.continuous and part == "action":
            # Where its sway levels off depends on the state, and a wrong shape there biases q.
            levels, own = torch.ones_like(every), common if plan.sparse else torch.tensor([1, 1, 0.3, 0.3])
        for source in ["shared"] if part in ("proxy", "action") else ["shared", by_action]:
            yield part, source, SHARED * torch.outer(levels, shares), ""
        for source in {"proxy": [], "action": by_state}.get(part, by_cell):
            yield part, source, LOCAL * torch.outer(own, shares), ""
        for source, spread in _of_link(plan, sizes) if part == "proxy" else ():
            yield (
                part,
                source,
                spread * torch.outer(common.lerp(local, INTERPLAY / 2), shares),
                "proxies_read_state",
            )
        if measurements:
            yield f"{part}_noise", "shared", torch.ones(1, 3 * COMPONENTS * measurements), ""
    # Only a π_b that reads a number has a shape to get wrong.
    if plan.explores and (plan.form.continuous or layout.get("proxy", ((), 0))[1]):
        link = "" if plan.form.continuous else "proxies_sway"
        yield "action_noise", "shared", torch.full((1, 1), LOCAL), link


def _between_parts(plan: Plan, layout: Layout, sizes: dict[str, int], common: Tensor) -> Wanted:
    """Parts of a row that depend on earlier parts, in the same way at every level."""
    choices, measurements = layout.get("next_state", ((), 0))
    if measurements > 1:
        later = torch.ones(measurements, measurements).triu(1)
        shares = torch.nn.functional.pad(later, (sum(choices), measurements))
        yield "next_state", "earlier", common[:, None] * shares[:, None], ""
    if "reward" in layout:
        choices, measurements = layout["reward"]
        shares = torch.tensor([LOCAL] * (sum(choices) + measurements) + [0.0] * measurements)
        yield "reward", "arrival", torch.outer(common, shares), "reward_follows_move"
        if "lost_after" in sizes:
            # With the next state unseen, what it adds to the reward follows the state, the action and U.
            lost = (torch.arange(sizes["lost_after"]) > 0)[:, None, None]
            levels = torch.tensor([1.0, 1, 0, 0]) if plan.form.continuous else torch.ones_like(common)
            scales = shares.where(shares > 0, SCALE_SHARE * LOCAL)
            yield "reward", "lost_after", lost * torch.outer(levels, scales), "reward_follows_move"
            lost = (torch.arange(sizes["lost_from"]) >= ("state" in sizes))[:, None, None]
            yield "reward", "lost_from", lost * torch.outer(common, shares), "reward_follows_move"
    if "proxy" in layout:
        owners = _owners(plan, [proxy.codes.shape[1] for proxy in plan.proxies if proxy.choices > 1])
        free = owners != (
            -1 if plan.form.all_sway or plan.form.negative_control is None else plan.form.negative_control
        )
        # A policy that also explores levels off, in a reading and with the confounder's own sway.
        functions = common.clamp_min(INTERPLAY)[:, None].expand(-1, layout["action"][0][0])
        for source in ("readings", "bounded_readings") if layout["proxy"][1] else ("readings",):
            yield "action", source, LOCAL * free[:, None, None] * functions, "proxies_sway"
        # Log scales depend on nothing.
        choices, measurements = layout["proxy"]
        outputs = torch.nn.functional.pad(_owners(plan, choices), (0, measurements), value=-1)
        earlier = LOCAL * (owners[:, None] < outputs)
        yield "proxy", "readings", common[:, None] * earlier[:, None], "proxies_share_errors"


def _owners(plan: Plan, widths: Sequence[int]) -> Tensor:
    """The proxy's place in the plan, for so many columns of each choice and one of each measurement."""
    measurements = len(plan.owners) - len(widths)
    return torch.tensor(plan.owners).repeat_interleave(torch.tensor([*widths, *[1] * measurements]))
