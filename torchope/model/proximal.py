"""The bridges of some logs, and whether they replace the latent model, check it or stand beside it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import LINKS, Settings
from torchope.estimators.bridge.design import Design, without_columns
from torchope.estimators.bridge.equation import Bridge, to_next_rows
from torchope.estimators.bridge.first_stage import FirstStage, first_stage
from torchope.estimators.bridge.form import MOST_PROXY_TERMS, choose_form, outcome_of
from torchope.estimators.bridge.neural import neural_term
from torchope.estimators.bridge.roles import Turn, turns
from torchope.features.folds import Clusters
from torchope.features.history import PROXIES, Trace
from torchope.features.representation import Representation
from torchope.features.transitions import EARLIER_PROXIES, MIN_ROWS, Transitions
from torchope.latent.confounder import Confounder

STRONG = 10.0  # Staiger and Stock's least F for a first stage
# How far the bridge acts on a latent model's answer: not at all, where its turns disagree, or always.
BESIDE, SPANS, CHECKS = "beside", "spans", "checks"
# What the latent model may leave unexplained that the bridge could not explain either.
BEYOND_THE_BRIDGE = {"history", "outcomes", "proxies_share_errors"}


@dataclass(frozen=True, eq=False)
class Proximal:
    """The turns whose first stage is strong, or else the strongest."""

    design: Design
    stages: list[tuple[Turn, FirstStage]]
    seed: int
    _neural: list[Bridge] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        data: Transitions,
        features: Representation,
        settings: Settings,
        history: Sequence[Trace] = (),
        joined: Collection[int] = (),
    ) -> "Proximal | None":
        """The state holds the `history`, and the `joined` proxies."""
        if settings.latent not in ("neural", "bridge") or not (
            every := turns(data, features, settings, joined)
        ):
            return None
        # Earlier proxies have errors too, so W's go with W, and Z's with Z.
        features = without_columns(data, features, data.columns_of(EARLIER_PROXIES))
        design, clusters = Design.of(to_next_rows(data), features, settings.seed), Clusters.of(data)
        rates = sorted(trace.rate for trace in history if trace.source == PROXIES)
        stages = [(turn, first_stage(design, clusters, turn.outcome, turn.action, rates)) for turn in every]
        least = min(STRONG, max(stage.strength for _, stage in stages))
        return cls(
            design, [(turn, stage) for turn, stage in stages if stage.strength >= least], settings.seed
        )

    def bridges(self, settings: Settings, runtime: Runtime, alone: bool) -> list[Bridge]:
        """One that answers `alone` gains a network, for a dose, or proxies seen to act along curves."""
        curved = self.closed[0].form.tangled or self.design.data.dose is not None
        wanted = settings.values == "neural" or (settings.values == "auto" and alone and curved)
        if wanted and not self._neural:
            outcome = outcome_of(self.design)
            for bridge, (turn, stage) in zip(self.closed, self.stages, strict=True):
                name = f"bridge in {', '.join(self.names(turn.outcome)[:3])}"
                self._neural.append(
                    replace(
                        bridge, network=neural_term(self.design, stage, outcome, self.seed, runtime, name)
                    )
                )
        return self._neural if wanted else self.closed

    @cached_property
    def closed(self) -> list[Bridge]:
        return [
            Bridge(self.design, stage.outcome, stage.action, choose_form(self.design, stage, self.seed))
            for _, stage in self.stages
        ]

    @cached_property
    def unadjusted(self) -> Bridge:
        """The first without its proxies."""
        bridge = self.closed[0]
        form, kept = bridge.form, bridge.form.terms[2] == 0
        return replace(bridge, form=replace(form, terms=form.terms[:, kept], penalty=form.penalty[kept]))

    @property
    def strength(self) -> float:
        return min(stage.strength for _, stage in self.stages)

    @property
    def cramped(self) -> bool:
        """Whether it lacks the room to let the confounder's effect differ in every state and action."""
        cells = (self.design.state.linear - self.design.state.past) * self.design.action.linear
        return any(
            cells * min(stage.outcome.linear, stage.variates) > MOST_PROXY_TERMS for _, stage in self.stages
        )

    @property
    def goes_on(self) -> bool:
        """Whether it can look past one step, which takes the next row's proxies."""
        data = self.design.data
        return not data.lost.any() or int(data.moved.sum()) >= MIN_ROWS

    def names(self, places: list[int]) -> list[str]:
        return [self.design.data.evidence.proxy_columns[place].name for place in places]


def required(proximal: Proximal | None, settings: Settings) -> Proximal:
    """For logs that only the bridge can answer for."""
    if settings.proxies_share_errors is True:
        raise TorchopeError(
            "The bridge needs proxies with errors of their own, and latent.proxies_share_errors says that "
            "they share them. Leave that key at auto, or use latent=neural with no latent.outcome_proxies."
        )
    if proximal is None:
        raise TorchopeError(
            "The bridge needs two proxies that vary and copy no other column: one that is not among "
            "latent.action_proxies, and another that is not among latent.outcome_proxies. Add a proxy_* "
            "column, or use latent=neural with fewer roles."
        )
    if not proximal.goes_on and settings.steps != 1:
        raise TorchopeError(
            "Past one step the bridge reads the proxies of the next row, and these logs have too few rows "
            "that follow another. Bring whole trajectories, or use objective=horizon horizon=1."
        )
    return proximal


def use_of(proximal: Proximal | None, confounder: Confounder, settings: Settings) -> str:
    """The bridge checks a latent model only if that has found nothing against the bridge's assumptions."""
    learned, findings = confounder.learned, confounder.findings
    if proximal is None or learned is None or findings.identification == "labels":
        return BESIDE
    if proximal.strength < STRONG or proximal.cramped or not proximal.goes_on:
        return BESIDE
    # With too few levels, what they leave of the confounder passes for links of the proxies.
    left = [name for name in findings.left if not ("levels" in findings.left and name.startswith("proxies"))]
    form, links = learned.form, {*learned.form.links, *left}
    unplaced_sway = "proxies_sway" in links and not settings.action_proxies
    # A model that knows of the sway, and fits, has explained why the turns disagree.
    if unplaced_sway and not (findings.warning or findings.left):
        return BESIDE
    # Completeness: the proxies must tell the model's levels apart, and one more if those are too few.
    directions = 1 if form.continuous else form.levels - 1 + ("levels" in findings.left)
    complete = all(stage.variates >= directions for _, stage in proximal.stages)
    doubted = unplaced_sway or links & BEYOND_THE_BRIDGE or learned.network.plan.copied
    return CHECKS if complete and not doubted else SPANS


def takes_over(use: str, proximal: Proximal | None, confounder: Confounder, settings: Settings) -> bool:
    """From a model that misfits or is not identified, unless its form was asked for or is a trait's.

    A model that has not read the outcome proxies cannot speak against the bridge's assumptions.
    """
    learned, findings = confounder.learned, confounder.findings
    if not (proximal and learned) or learned.form.trait or findings.identification == "labels":
        return False
    chosen = all(getattr(settings, name) == "auto" for name in ("kind", "levels", *LINKS))
    able = use == CHECKS or (
        bool(settings.outcome_proxies) and proximal.strength >= STRONG and proximal.goes_on
    )
    return able and chosen and bool(findings.warning or findings.left)
