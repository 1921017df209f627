"""The network that gives the likelihood its parameters.

Each head is a sum of terms that are linear in their weights: embeddings of categories, and last layers over
a trunk that reads the measurements. A term has one output for each function in a basis of U, and a normal
prior on its weights, so a thin cell falls back on what it shares with others.
"""

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.features.encoding import network_scale
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.likelihood import COMPONENTS, Natural
from torchope.latent.observed import Observed
from torchope.latent.plan import Plan
from torchope.training.networks import own_network

NODES, NODE_RANGE = 17, 3.6
WIDTH, LAST_WIDTH = 64, 32
# Prior standard deviations, of logits and of standardised locations.
SHARED, LOCAL, SUCCESSOR = 8.0, 1.5, 6.0
EXCLUDED = -40.0  # a logit
SCALE_SHARE = 0.2  # of those, for a log scale

Inputs = dict[str, Tensor]


def level_basis(plan: Plan) -> tuple[Tensor, Tensor | None]:
    """The basis [K, B], whose first function is 1, and the quadrature nodes of a standard normal U."""
    if plan.continuous:
        nodes = torch.linspace(-NODE_RANGE, NODE_RANGE, NODES, dtype=torch.float64)
        # The last function levels off, as the sway of U over a policy that also explores does.
        functions = [torch.ones_like(nodes), nodes, (nodes**2 - 1) / 2**0.5, 2 * nodes.tanh() - 1.2 * nodes]
        return torch.stack(functions, 1), nodes
    ones = torch.ones(plan.levels, 1, dtype=torch.float64)
    helmert = ones.expand(-1, plan.levels - 1).triu() - torch.diag(torch.arange(1.0, plan.levels), -1)[:, :-1]
    return torch.cat([ones, helmert / helmert.norm(dim=0)], 1), None


def flat(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


class Term(nn.Module):
    gain: Tensor

    def __init__(self, source: str, size: int, spread: Tensor) -> None:
        """`spread`, [size or 1, B, width], is each weight's prior standard deviation; 0 leaves it out."""
        super().__init__()
        self.source, spread = source, spread.flatten(1)
        self.weight = nn.Parameter(torch.zeros(size, spread.shape[1]))
        self.register_buffer("gain", spread.clamp(max=1), persistent=False)
        self.precision = (spread.clamp(min=1) ** -2).expand(size, -1)

    def forward(self, inputs: Inputs, weight: Tensor) -> Tensor:
        """[n or 1, B · width]"""
        weight = weight * self.gain
        if self.source not in inputs:
            return weight
        given = inputs[self.source]
        return given @ weight if given.is_floating_point() else weight.index_select(0, given)

    def hold(self, columns: Tensor) -> None:
        """Keep some of the outputs' weights where they are."""
        self.weight.register_hook(lambda gradient: gradient * ~columns.to(gradient.device))

    def transposed(self, inputs: Inputs, values: Tensor) -> Tensor:
        """The adjoint of `forward` in its weights, without the gain."""
        if self.source not in inputs:
            return values.sum(0, keepdim=True)
        given = inputs[self.source]
        if given.is_floating_point():
            return given.T @ values
        return values.new_zeros(self.weight.shape).scatter_add_(0, given[:, None].expand_as(values), values)


class Trunk(nn.Module):
    """The encoder of states, and the layers over it that the heads read."""

    points: Tensor
    scale: Tensor

    def __init__(self, features: Features, actions: int, outcomes: bool, encoder: Network | None) -> None:
        super().__init__()
        assert features.points is not None
        if encoder is None and isinstance(features, GaussianFeatures):
            scale, width = network_scale(features), WIDTH
            self.first: nn.Module = nn.Sequential(first := nn.Linear(len(scale), WIDTH), nn.SiLU())
        elif encoder is not None:
            scale = torch.ones_like(features.points[0])
            self.first, width = own_network(encoder, "encoder", features.points)
        self.register_buffer("scale", scale)
        self.register_buffer("points", features.points, persistent=False)
        self.state = nn.Sequential(nn.Linear(width, LAST_WIDTH), nn.SiLU())
        self.joint = nn.Linear(width, LAST_WIDTH) if outcomes else None
        self.action = nn.Embedding(actions, LAST_WIDTH) if outcomes else None
        if encoder is None:
            # Inputs are scaled already, and the default would shrink them again by their number.
            nn.init.normal_(first.weight, std=float(scale.square().sum()) ** -0.5)

    def forward(self, state: Tensor, action: Tensor | None) -> Inputs:
        hidden = self.first(self.points.index_select(0, state) * self.scale)
        inputs = {"deep_state": self.state(hidden)}
        if action is not None and self.joint is not None and self.action is not None:
            inputs["deep_cell"] = nn.functional.silu(self.joint(hidden) + 0.3 * self.action(action))
        return inputs


class LatentNetwork(nn.Module):
    basis: Tensor
    log_weights: Tensor
    states: Tensor
    precision: Tensor  # of `weights`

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
        basis, nodes = level_basis(plan)
        log_weights = torch.zeros(len(basis)) if nodes is None else -0.5 * nodes**2
        self.register_buffer("basis", basis.float(), persistent=False)
        self.register_buffer("log_weights", log_weights.float()[:, None, None], persistent=False)
        self.trunk, sizes = None, {"shared": 1, "action": data.actions}
        if encoder is not None or not self.tables:
            self.trunk = Trunk(
                features, data.actions, not self.tables and bool(plan.onward or plan.reward), encoder
            )
            sizes |= {"deep_state": LAST_WIDTH, "deep_cell": LAST_WIDTH}
        if self.tables:
            several = len(data.state_sizes) > 1
            self.register_buffer("states", data.states.T.long()[: None if several else 0], persistent=False)
            sizes |= {f"column{index}": size for index, size in enumerate(data.state_sizes) if several}
            sizes["state"] = len(data.states)
            sizes |= {"cell": int(rows["cell"].max()) + 1} if "cell" in rows.columns else {}
        self.heads = nn.ModuleDict({name: nn.ModuleList(terms) for name, terms in self._heads(sizes).items()})
        precisions = [term.precision for head in self.heads for term in self.terms(head)]
        self.register_buffer("precision", flat(precisions), persistent=False)
        if plan.excluded:
            exclusions = torch.zeros(len(basis), self.terms("reward")[0].weight.shape[1] // len(basis), 1)
            exclusions[tuple(torch.tensor(plan.excluded).T)] = EXCLUDED
            self.register_buffer("exclusions", exclusions, persistent=False)
        self.to(data.row.device).eval()

    def terms(self, head: str) -> list[Term]:
        return list(self.heads[head])  # type: ignore[call-overload]

    def inputs(self, rows: Observed) -> Inputs:
        inputs = self.state_inputs(rows["state"], rows["action"]) | {"action": rows["action"]}
        if self.tables or self.trunk is None:
            return inputs | {name: rows[name].long() for name in ("cell", "arrival") if name in rows.columns}
        if "onward.values" in rows.columns:
            inputs["earlier"] = rows["onward.values"].nan_to_num().T
        if "arrival" in rows.columns:
            there = self.trunk.points[rows["arrival"] // 2] * self.trunk.scale
            inputs["arrival"] = torch.cat([there, there.square() / 2, rows["arrival"][:, None] % 2], 1)
        return inputs

    def state_inputs(self, state: Tensor, action: Tensor | None = None) -> Inputs:
        inputs = {} if self.trunk is None else self.trunk(state, action)
        if self.tables:
            inputs |= {"state": state} | {
                f"column{index}": column[state] for index, column in enumerate(self.states)
            }
        return inputs

    def forward(self, inputs: Inputs, heads: tuple[str, ...] | None = None) -> Natural:
        natural = {}
        for head in heads or self.heads:
            first, *rest = (term(inputs, term.weight) for term in self.terms(head))
            outputs, basis = sum(rest, first), self.head_basis(head)
            natural[head] = (basis @ outputs.T.reshape(basis.shape[1], -1)).view(len(basis), -1, len(outputs))
        if "prior" in natural:
            natural["prior"] = (natural["prior"] + self.log_weights).log_softmax(0)
        if "reward" in natural and self.plan.excluded:
            natural["reward"] = natural["reward"] + self.get_buffer("exclusions")
        return natural

    def head_basis(self, head: str) -> Tensor:
        return self.basis[:1, :1] if head.endswith("_noise") else self.basis

    def penalty(self) -> Tensor:
        """The negative log prior."""
        weights = self.weights()
        return 0.5 * (weights * self.precision) @ weights

    def weights(self) -> Tensor:
        """Those of every term, in one vector."""
        return flat([term.weight for head in self.heads for term in self.terms(head)])

    def _heads(self, sizes: dict[str, int]) -> dict[str, list[Term]]:
        plan = self.plan
        common = torch.eye(self.basis.shape[1])[0]
        # U's effect is kept to low order, and in sparse logs it is the same in every state.
        every = torch.tensor([1, 1, 0.01, 0]) if plan.continuous else torch.ones_like(common)
        local = common if plan.sparse else every
        by_state = [name for name in sizes if name.startswith("column") or name.endswith("state")]
        by_cell = [*by_state, "cell"] if self.tables else ["deep_cell"]

        def term(part: str, source: str, spread: float, levels: Tensor) -> Term:
            choices, measurements = self.layout[part]
            shares = torch.tensor([1.0] * (sum(choices) + measurements) + [SCALE_SHARE] * measurements)
            return Term(source, sizes[source], spread * torch.outer(levels, shares)[None])

        free = torch.zeros_like(common) if plan.continuous else SHARED * (1 - common)
        heads = {"prior": [Term("shared", 1, free[None, :, None])]}
        for part, (_, measurements) in self.layout.items():
            if part == "onward" and plan.moves:
                heads[part] = [term(part, "cell", SUCCESSOR, every)]
                continue
            shared = [] if part in ("proxy", "action") else ["action"]
            own = {"proxy": [], "action": by_state}.get(part, by_cell)
            levels = torch.tensor([1, 1, 0.2, 0.2]) if plan.continuous and part == "action" else every
            heads[part] = [term(part, source, SHARED, levels) for source in ("shared", *shared)]
            heads[part] += [term(part, source, LOCAL, local) for source in own]
            if measurements:
                heads[f"{part}_noise"] = [Term("shared", 1, torch.ones(1, 1, 3 * COMPONENTS * measurements))]
        self._link(heads, sizes, common)
        return heads

    def _link(self, heads: dict[str, list[Term]], sizes: dict[str, int], common: Tensor) -> None:
        """Let outcomes depend on earlier ones, in the same way at every level."""
        choices, measurements = self.layout.get("onward", ((), 0))
        if measurements > 1:
            later = torch.ones(measurements, measurements).triu(1)
            shares = nn.functional.pad(later, (sum(choices), measurements))
            heads["onward"].append(Term("earlier", measurements, common[:, None] * shares[:, None]))
        if self.plan.linked and "reward" in heads:
            choices, measurements = self.layout["reward"]
            shares = torch.tensor([LOCAL] * (sum(choices) + measurements) + [0.0] * measurements)
            size = 2 * sizes["state"] if self.tables or not self.trunk else 2 * len(self.trunk.scale) + 1
            heads["reward"].append(Term("arrival", size, torch.outer(common, shares)[None]))
