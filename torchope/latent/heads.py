"""Which terms each head of the latent network has, and their priors. Every link of a form adds some."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchope.latent.columns.observed import Observed
from torchope.latent.columns.plan import Plan
from torchope.latent.likelihood import COMPONENTS
from torchope.latent.terms import Term

# Prior standard deviations, of logits and of standardised locations.
SHARED, LOCAL, SUCCESSOR = 8.0, 1.5, 6.0
SCALE_SHARE = 0.2  # of those, for a log scale
INTERPLAY = 0.2  # of those, where a link's effect differs between levels

# A head, the input that its term reads, and the prior's spread: [B, width], or that for each input.
Wanted = Iterator[tuple[str, str, Tensor]]


def make_heads(plan: Plan, rows: Observed, sizes: dict[str, int]) -> dict[str, list[Term]]:
    """`sizes` has every input's size. Checkpoints know a term by its place in its head."""
    priors = _Priors(plan, rows, sizes)
    heads: dict[str, list[Term]] = {}
    for wanted in (priors.transitions(), priors.emissions(), priors.of_outcomes(), priors.of_proxies()):
        for head, source, spread in wanted:
            heads.setdefault(head, []).append(Term(source, sizes[source], spread))
    return heads


class _Priors:
    def __init__(self, plan: Plan, rows: Observed, sizes: dict[str, int]) -> None:
        self.plan, self.form, self.support, self.rows, self.sizes = plan, plan.form, plan.support, rows, sizes
        functions = torch.arange(self.support.basis.shape[1])
        self.common = (functions == 0).float()  # the same at every level
        self.linear = (functions <= plan.form.directions).float()
        self.of_state = [name for name in sizes if name.startswith("column") or name.endswith("state")]

    def through(self, link: str) -> Iterator[tuple[str, float]]:
        """The inputs by which a link reads the state, if the form has it, and their spreads."""
        for name in self.of_state if not link or link in self.form else ():
            # Among many states, the effect of each is small beside those of its columns.
            yield name, LOCAL / 4 if name == "state" and len(self.of_state) > 1 else LOCAL

    def transitions(self) -> Wanted:
        form, support = self.form, self.support
        shift = (self.linear - self.common)[:, None]
        # A chain has two openings, and they always read the state.
        openings, link = (2, "") if form.chained else (1, "follows_state")
        yield "prior", "shared", SHARED * support.initial[:, None].expand(-1, openings)
        for source, size in self.through(link):
            yield "prior", source, size * shift.expand(-1, openings)
        if not form.chained or form.trait:
            return
        # The columns are for 1, the other functions of u₋, and staying.
        drawn, kept, shape = torch.zeros(3, len(shift), form.directions + 2)
        drawn[:, :1], shape[:, 0] = shift, support.dispersion
        if "lasts" in form:
            kept[:, 1:-1] = shift
            kept[0, -1] = 1
            shape[:, -1] = support.staying
        yield "moving", "shared", SHARED * (drawn + kept + shape)
        if "follows_action" in form:
            yield "moving", "entry", LOCAL * (drawn + kept)
        for source, size in self.through("follows_state"):
            yield "moving", source, size * (drawn + INTERPLAY * kept)

    def emissions(self) -> Wanted:
        plan, effect, common = self.plan, self.support.effect, self.common
        # In sparse logs, U's effect is the same in every state.
        local, sway = (common, common) if plan.sparse else (effect, self.support.sway)
        by_cell = (
            [*self.of_state, "cell"]
            if "cell" in self.sizes
            else ["line_cell" if plan.form.linear else "deep_cell"]
        )
        if plan.form.linear:
            local, sway = common.lerp(local, INTERPLAY), common.lerp(sway, INTERPLAY)
        for part, (choices, measurements) in self.rows.layout.items():
            shares = torch.tensor([1.0] * (sum(choices) + measurements) + [SCALE_SHARE] * measurements)
            if part == "action":
                spreads = {"shared": SHARED * torch.ones_like(sway)} | dict.fromkeys(
                    self.of_state, LOCAL * sway
                )
            elif part == "proxy":
                reads = common.lerp(local, INTERPLAY / 2)
                spreads = {"shared": SHARED * effect}
                spreads |= {source: size * reads for source, size in self.through("proxies_read_state")}
            elif part == "next_state" and plan.moves:
                spreads = {"cell": SUCCESSOR * effect}
            else:
                spreads = dict.fromkeys(("shared", self.rows.menu.source), SHARED * effect)
                spreads |= dict.fromkeys(by_cell, LOCAL * local)
            if "curves" in self.sizes and (part != "proxy" or "proxies_read_state" in self.form):
                spreads["curves"] = LOCAL * common
            yield from ((part, source, torch.outer(spread, shares)) for source, spread in spreads.items())
            if measurements:
                yield f"{part}_noise", "shared", torch.ones(1, 3 * COMPONENTS * measurements)
        # Only a π_b that reads a number has a shape to get wrong.
        reads_number = self.form.continuous or ("proxies_sway" in self.form and self.rows.shape("proxy")[1])
        if plan.explores and reads_number:
            yield "action_noise", "shared", torch.full((1, 1), LOCAL)

    def of_outcomes(self) -> Wanted:
        """What depends on the next state's columns, in the same way at every level."""
        choices, measurements = self.rows.shape("next_state")
        if measurements > 1:
            later = pad(torch.ones(measurements, measurements).triu(1), (sum(choices), measurements))
            yield "next_state", "earlier", self.common[:, None] * later[:, None]
        if "reward_follows_move" not in self.form or not self.plan.reward:
            return
        choices, measurements = self.rows.shape("reward")
        shares = torch.tensor([LOCAL] * (sum(choices) + measurements) + [0.0] * measurements)
        yield "reward", "arrival", torch.outer(self.common, shares)
        if "lost" in self.rows.columns:
            # With the next state unseen, what it adds to the reward follows the state, the action and U.
            lost = (torch.arange(self.sizes["lost_after"]) > 0)[:, None, None]
            scales = shares.where(shares > 0, SCALE_SHARE * LOCAL)
            yield "reward", "lost_after", lost * torch.outer(self.linear, scales)
            lost = (torch.arange(self.sizes["lost_from"]) >= ("cell" in self.sizes))[:, None, None]
            yield "reward", "lost_from", lost * torch.outer(self.common, shares)

    def of_proxies(self) -> Wanted:
        """What depends on the proxies' values."""
        form, (choices, measurements) = self.form, self.rows.shape("proxy")
        owners = self._owners([proxy.codes.shape[1] for proxy in self.plan.proxies if proxy.choices > 1])
        if "proxies_sway" in form:
            free = torch.isin(owners, torch.tensor(self.plan.swaying, dtype=torch.long))
            # A policy that also explores levels off, in a proxy and with the sway of U.
            functions = self.common.clamp_min(INTERPLAY)[:, None].expand(-1, self.rows.shape("action")[0][0])
            for source in ("proxies", "bounded_proxies") if measurements else ("proxies",):
                yield "action", source, LOCAL * free[:, None, None] * functions
        if "proxies_share_errors" in form:
            # Log scales depend on nothing.
            earlier = LOCAL * (owners[:, None] < pad(self._owners(choices), (0, measurements), value=-1))
            yield "proxy", "proxies", self.common[:, None] * earlier[:, None]

    def _owners(self, widths: Sequence[int]) -> Tensor:
        """The proxy's place in the plan, for so many columns of each choice and one of each measurement."""
        repeats = [*widths, *[1] * (len(self.plan.owners) - len(widths))]
        return torch.tensor(self.plan.owners).long().repeat_interleave(torch.tensor(repeats).long())
