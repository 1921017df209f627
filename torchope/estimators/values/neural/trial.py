"""Training the value network where it is called for, and whether it beats the closed form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.base.runtime import Runtime, seeded
from torchope.estimators.objective import Objective
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.learner import node_shares
from torchope.estimators.values.neural.actions import Options, logged_actions, logged_doses
from torchope.estimators.values.neural.last_layer import Trunk
from torchope.estimators.values.neural.network import Goals, ValueNetwork
from torchope.features.folds import Folds
from torchope.features.kernels import PIECE
from torchope.latent.posterior import expectation

FOLDS = 10  # of which one is held out
FEW_COLUMNS = 2  # a network sees at least this many columns' worth of those that seem to matter to nothing
# Steps of training: for each step that the values look ahead, and their limits.
STEPS_AHEAD, LEAST_STEPS, MOST_STEPS, STEP_ROWS = 120, 1_500, 6_000, 30
# The rate times the steps. Values that look far ahead add up the noise of a high rate.
TRAVEL, MOST_RATE = 12.0, 1e-2
REFIT_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Trial:
    """What came of training the network."""

    trunk: Trunk
    gain: float  # the share of the closed form's held-out squared error that it removes
    # If it is chosen: one from each half of the rows. Their gaps from it show what more would teach.
    refits: Sequence[Trunk] = ()

    @property
    def chosen(self) -> bool:
        return bool(self.refits)


def trial(
    fixed: KernelValues,
    scale: Tensor,
    targets: Sequence[Options],
    discount: float,
    seed: int,
    runtime: Runtime,
    forced: bool,
) -> Trial:
    """`scale` is `Unexplained.scale`."""
    # Lightning takes seconds to load.
    from torchope.estimators.values.neural.module import ValueModule, luck_of, teach

    data, posterior = fixed.data, fixed.posterior
    policies = [Options.of(data, posterior.behaviour, logged_doses(data)), *targets]
    shares = node_shares(data, posterior, fixed.features)
    goals = Goals.of(data, posterior, policies, logged_actions(data), shares, discount)
    scale = scale.clamp_min(min(1.0, FEW_COLUMNS / len(scale)) ** 0.5)
    rows, fold = torch.arange(len(data), device=scale.device), Folds.of(data, seed, FOLDS).of_row
    steps = min(max(STEPS_AHEAD / (1 - discount), len(data) / STEP_ROWS, LEAST_STEPS), MOST_STEPS)
    rate = min(TRAVEL / steps, MOST_RATE)

    def trained(name: str, seen: Tensor, share: float, turn: int) -> Trunk:
        with seeded(seed + turn, runtime.device):
            network = ValueNetwork(fixed.features.points, scale, goals, runtime.networks.get("values"))
        # With too few clusters to hold any out, it is reviewed on its own rows.
        learned, judged = (rows[part] if part.any() else rows for part in (seen, ~seen))
        teach(
            ValueModule(network, goals, learned, judged, math.ceil(share * steps), rate, seed + turn),
            runtime,
            name,
        )
        heads = goals.unit * network.requires_grad_(False).heads()[:-1].double()
        return Trunk(
            network, goals.taken, {policy.key: head for policy, head in zip(policies, heads, strict=True)}
        )

    trunk = trained("values", fold > 0, 1.0, 0)
    lessons = (goals.lesson(trunk.network, part, luck_of(part, 0)) for part in rows.split(PIECE))
    pairs = [
        (trunk.network(inputs)[:, 0, :-1].mean(1), wanted[:, :-1].mean(1).double())
        for inputs, wanted, _ in lessons
    ]
    foretold, outcome = map(torch.cat, zip(*pairs, strict=True))
    found = gain(fixed, foretold, expectation(posterior.full, outcome), fold == 0, seed)
    if not (forced or found > 0):
        return Trial(trunk, found)
    refits = [trained(f"values from half {turn}", fold % 2 == turn % 2, REFIT_SHARE, turn) for turn in (1, 2)]
    return Trial(trunk, found, refits)


def gain(fixed: KernelValues, foretold: Tensor, outcome: Tensor, held_out: Tensor, seed: int) -> float:
    """The share of the closed form's squared error on held-out rows that `foretold` removes."""
    data, posterior = fixed.data, fixed.posterior
    rest = replace(data, reward=outcome, weight=data.complete_weight * ~held_out, follow_up=None)
    values = KernelValues(rest, posterior, fixed.features, seed).solve(
        posterior.behaviour, Objective("discounted", 0)
    )
    weight = (fixed.mass * data.move_weight)[held_out]
    before, after = (
        float(expectation(posterior.full, (outcome[:, None] - q).square())[held_out] @ weight)
        for q in (values.value + values.q_logged, foretold)
    )
    return 1 - after / before if before > 0 else 0.0
