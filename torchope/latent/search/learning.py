"""From the logs to a trained latent model, its rivals, and what is known of its soundness."""

from dataclasses import replace

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.columns.plan import make_plan
from torchope.latent.learned import Learned
from torchope.latent.search.choosing import choose
from torchope.latent.search.fitting import Fitter
from torchope.latent.search.identification import Findings, at_the_edge, examine


def learn(
    data: Transitions, features: Features, settings: Settings, runtime: Runtime
) -> tuple[Learned, list[Learned], Findings]:
    fitter = Fitter(make_plan(data, features, settings), data, features, settings, runtime)
    choice = choose(fitter)
    model, left = choice.model, {rejection.name: rejection.gain for rejection in choice.left}
    for own in (model, *choice.alternatives):
        plan = own.network.plan
        signed = plan.can_be_signed and (plan.sparse or at_the_edge(own, fitter.searched))
        own.network.plan = replace(plan, signed=signed)
    if model.network.plan.sparse and not model.network.plan.signed:
        left["outcomes"] = 0.0
    findings = replace(examine(model, fitter.searched), left=left)
    # Where labels correct the estimate, they and not other models say how far off it may be.
    return model, choice.alternatives * (findings.identification != "labels"), findings
