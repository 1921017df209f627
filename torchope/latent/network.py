"""The network that gives the likelihood its parameters.

Each head is a sum of terms that are linear in their weights: embeddings of categories, and last layers over
a trunk that reads the measurements. A term has one output for each function in a basis of U, and a normal
prior on its weights, so a thin cell falls back on what it shares with others.
"""

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.columns.observed import Observed
from torchope.latent.columns.plan import Plan
from torchope.latent.encoder import LAST_WIDTH, Trunk
from torchope.latent.form import level_basis
from torchope.latent.heads import make_heads
from torchope.latent.likelihood import Natural
from torchope.latent.terms import Inputs, Term, flat
from torchope.latent.transitions import LevelTransitions

EXCLUDED = -40.0  # a logit
TYPICAL_ROWS = 5_000


class LatentNetwork(nn.Module):
    basis: Tensor
    log_weights: Tensor
    states: Tensor
    cells: Tensor  # [2, cells]: the state and the action of each
    precision: Tensor  # of `weights`
    usual_readings: Tensor

    def __init__(
        self,
        plan: Plan,
        rows: Observed,
        data: Transitions,
        features: Features,
        encoder: Network | None = None,
    ) -> None:
        super().__init__()
        self.plan, self.layout, self.tables = plan, rows.layout, data.discrete
        basis, nodes = level_basis(plan.form, plan.labelled)
        log_weights = torch.zeros(len(basis)) if nodes is None else -0.5 * nodes**2
        self.register_buffer("basis", basis.float(), persistent=False)
        self.register_buffer("log_weights", log_weights.float()[:, None, None], persistent=False)
        self.trunk = None
        sizes = {"shared": 1, "action": data.actions, "entry": data.actions}
        (width,), _ = self.layout["action"]
        if rows.menu is not None:
            sizes["action_terms"] = width
        if encoder is not None or not self.tables:
            self.trunk = Trunk(
                features, width, not self.tables and bool(plan.next_state or plan.reward), encoder
            )
            sizes |= {
                "deep_state": LAST_WIDTH,
                "deep_cell": LAST_WIDTH,
                "arrival": 2 * len(self.trunk.scale) + 1,
            }
        if self.tables:
            several = len(data.state_sizes) > 1
            self.register_buffer("states", data.states.T.long()[: None if several else 0], persistent=False)
            sizes |= {f"column{index}": size for index, size in enumerate(data.state_sizes) if several}
            sizes |= {"state": len(data.states), "cell": int(rows["cell"].max()) + 1}
            sizes["arrival"] = 2 * len(data.states)
            cells = data.state.new_zeros(2, sizes["cell"])
            cells[0, rows["cell"]], cells[1, rows["cell"]] = rows["state"], rows["action"]
            self.register_buffer("cells", cells, persistent=False)
        if "lost" in rows.columns:
            sizes["lost_after"] = 1 + data.actions
            sizes["lost_from"] = 1 + len(data.states) if self.tables else sizes["arrival"] // 2
        usual = _readings(plan, _typical(rows)).mean(0)
        self.register_buffer("usual_readings", usual, persistent=False)
        sizes |= {"earlier": self.layout.get("next_state", ((), 0))[1], "readings": len(usual)}
        sizes["bounded_readings"] = len(usual)
        heads = make_heads(plan, self.layout, sizes, basis.shape[1])
        self.heads = nn.ModuleDict({name: nn.ModuleList(terms) for name, terms in heads.items()})
        self.sources = {term.source for terms in heads.values() for term in terms}
        precisions = [term.precision for terms in heads.values() for term in terms]
        self.register_buffer("precision", flat(precisions), persistent=False)
        if plan.excluded:
            exclusions = torch.zeros(len(basis), self.terms("reward")[0].weight.shape[1] // len(basis), 1)
            exclusions[tuple(torch.tensor(plan.excluded).T)] = EXCLUDED
            self.register_buffer("exclusions", exclusions, persistent=False)
        self.to(data.row.device).eval()

    @property
    def outputs(self) -> int:
        """How many numbers the heads give for a row, over all levels."""
        widths = (
            self.terms(head)[0].weight.shape[1] // self.head_basis(head).shape[1] for head in self.heads
        )
        return len(self.basis) * sum(widths)

    def terms(self, head: str) -> list[Term]:
        return list(self.heads[head])  # type: ignore[call-overload]

    def inputs(self, rows: Observed) -> Inputs:
        inputs = {"action": rows["action"]}
        if rows.menu is not None:
            inputs["action_terms"] = rows["action_terms"].T
        inputs |= self.state_inputs(rows["state"], inputs.get("action_terms", rows["action"]))
        if "readings" in self.sources:
            inputs["readings"] = _readings(self.plan, rows) - self.usual_readings
            inputs["bounded_readings"] = (2 * inputs["readings"]).tanh()
        if "entry" in self.sources:
            inputs["entry"] = rows["entry"].clamp_min(0).long()
        if "earlier" in self.sources:
            inputs["earlier"] = rows["next_state.values"].nan_to_num().T
        if "lost_after" in self.sources:
            lost, state = rows["lost"], rows["state"]
            inputs["lost_after"] = lost * (1 + rows["action"])
            if self.tables or self.trunk is None:
                inputs["lost_from"] = lost * (1 + state)
            else:
                inputs["lost_from"] = lost[:, None] * self.trunk.points[state] * self.trunk.scale
        if self.tables or self.trunk is None:
            return inputs | {name: rows[name].long() for name in ("cell", "arrival") if name in self.sources}
        if "arrival" in self.sources:
            there = self.trunk.points[rows["arrival"] // 2] * self.trunk.scale
            inputs["arrival"] = torch.cat([there, there.square() / 2, rows["arrival"][:, None] % 2], 1)
        return inputs

    def state_inputs(self, state: Tensor, action: Tensor | None = None) -> Inputs:
        """With the proxies at their usual readings."""
        inputs = {} if self.trunk is None else self.trunk(state, action)
        if self.tables:
            inputs |= self._categories(state)
        if "readings" in self.sources:
            usual = self.basis.new_zeros(len(state), len(self.usual_readings))
            inputs |= {"readings": usual, "bounded_readings": usual}
        return inputs

    def forward(self, rows: Observed, inputs: Inputs | None = None) -> Natural:
        inputs = self.inputs(rows) if inputs is None else inputs
        natural = {head: self.head(head, inputs) for head in self.heads}
        natural["prior"] = (natural["prior"] + self.log_weights).log_softmax(0)
        if self.plan.form.chained:
            if (moving := natural.pop("moving", None)) is not None:
                moving = moving + nn.functional.pad(self.log_weights, (0, 0, 0, moving.shape[1] - 1))
            natural["steps"] = self.transitions(rows).log_chances(natural["prior"], moving)
        if "reward" in natural and self.plan.excluded:
            natural["reward"] = natural["reward"] + self.get_buffer("exclusions")
        return natural

    def head(self, head: str, inputs: Inputs) -> Tensor:
        terms, parts = self.terms(head), []
        sizes = {term.source: len(term.weight) for term in terms}
        few = (key for key in ("cell", "state") if key in sizes and 2 * sizes[key] < len(inputs[key]))
        if key := next(few, None):
            # With fewer cells or states than rows, what reads no more than those is worked out once for each.
            fixed = self._fixed_by(key)
            table = self._summed(head, [term for term in terms if term.source in {"shared", *fixed}], fixed)
            terms = [term for term in terms if term.source not in {"shared", *fixed}]
            parts.append(table.flatten(0, 1).index_select(1, inputs[key]).unflatten(0, table.shape[:2]))
        first, *rest = parts + ([self._summed(head, terms, inputs)] if terms else [])
        return sum(rest, first)

    def _summed(self, head: str, terms: list[Term], inputs: Inputs) -> Tensor:
        first, *rest = (term(inputs, term.weight) for term in terms)
        return self.by_level(head, sum(rest, first))

    def _fixed_by(self, key: str) -> Inputs:
        """The inputs that each cell, or each state, fixes."""
        (state, action), device = self.cells, self.cells.device
        if key == "state":
            return self._categories(torch.arange(self.states.shape[1], device=device))
        return {"cell": torch.arange(len(state), device=device), "action": action} | self._categories(state)

    def _categories(self, state: Tensor) -> Inputs:
        columns = {f"column{index}": column[state] for index, column in enumerate(self.states)}
        return {"state": state} | columns

    def by_level(self, head: str, outputs: Tensor) -> Tensor:
        """From a head's outputs, [n, B · width], to [K, width, n]."""
        basis = self.head_basis(head)
        return (basis @ outputs.T.reshape(basis.shape[1], -1)).view(len(basis), -1, len(outputs))

    def head_basis(self, head: str) -> Tensor:
        return self.basis[:1, :1] if head.endswith("_noise") else self.basis

    def transitions(self, rows: Observed) -> LevelTransitions:
        form = self.plan.form
        return LevelTransitions(
            rows["entry"], None if form.trait else self.basis[:, : 2 if form.continuous else None]
        )

    def penalty(self) -> Tensor:
        """The negative log prior."""
        weights = self.weights()
        return 0.5 * (weights * self.precision) @ weights

    def weights(self) -> Tensor:
        """Those of every term, in one vector."""
        return flat([term.weight for head in self.heads for term in self.terms(head)])

    @torch.no_grad()
    def inherit(self, other: "LatentNetwork", rows: Observed) -> None:
        """Start from a network with the same basis. A term that this one lacks leaves its mean behind."""
        if self.trunk is not None and other.trunk is not None:
            self.trunk.load_state_dict(other.trunk.state_dict())
        inputs = other.inputs(_typical(rows))
        for head in self.heads.keys() & other.heads.keys():
            own = {term.source: term for term in self.terms(head)}
            shared = self.terms(head)[0]
            for term in other.terms(head) if other.terms(head)[0].weight.shape == shared.weight.shape else ():
                if term.source in own:
                    own[term.source].weight.add_(term.weight)
                else:
                    gain = shared.gain.where(shared.gain > 0, torch.inf)
                    shared.weight.add_(term(inputs, term.weight).mean(0) / gain)


def _typical(rows: Observed) -> Observed:
    return rows.take(slice(None, None, len(rows) // TYPICAL_ROWS + 1))


def _readings(plan: Plan, rows: Observed) -> Tensor:
    """The proxies as numbers, [n, their codes and measurements], and zero where they are missing."""
    measurements = rows.layout.get("proxy", ((), 0))[1]
    blocks = [rows["count"][:, None][:, :0]]
    for index, proxy in enumerate(proxy for proxy in plan.proxies if proxy.choices > 1):
        choice = rows["proxy.choices"][index]
        blocks.append(proxy.codes.to(blocks[0])[choice] * (choice[:, None] >= 0))
    return torch.cat(blocks + ([rows["proxy.values"].nan_to_num().T] if measurements else []), 1)
