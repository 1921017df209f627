"""A fit with more columns in its state: those that a policy reads, or more of the past.

A row's posterior has read the whole row, and the past too where that tells of U. So it stands as it is, and
only the nuisances are fitted again. With a proxy in the state, the chances of U follow the state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.features.clock import clocked, running_on
from torchope.features.encoding import features_of, learn_encoding
from torchope.features.history import Trace, traced
from torchope.features.transitions import transitions_of
from torchope.features.widening import Added, widened
from torchope.latent.confounder import find_confounder, left_to_the_bridge
from torchope.latent.labels.two_phase import TwoPhase
from torchope.latent.posterior import Posterior
from torchope.logs.embeddings import coded_name
from torchope.model.fitted import Fitted
from torchope.model.nuisances import Nuisances
from torchope.model.proximal import BESIDE, Proximal, use_of
from torchope.policies.target import Recall


@dataclass(frozen=True, eq=False)
class Widened(Fitted):
    narrow: Fitted = field(kw_only=True)
    joined: frozenset[int] = field(kw_only=True)  # the proxies that are in the state

    @classmethod
    def of(cls, fitted: Fitted, asked: Sequence[Recall | None], more: tuple[Trace, ...] = ()) -> Fitted:
        """The very same fit, if it holds all that is asked for."""
        recalls = [recall for recall in asked if recall]
        if not (recalls or more):
            return fitted
        logs, settings, device = fitted.logs, fitted.settings, fitted.data.row.device
        data = transitions_of(logs, device, fitted.complete_rows, fitted.data.sparse)

        def at_rows(values: object) -> Tensor:
            return torch.as_tensor(values, device=device)[data.row]

        history = (*fitted.history, *more)
        read = [
            Added(at_rows(now), at_rows(after), size) for one in recalls for now, after, size in one.columns
        ]
        shown = torch.stack([data.arrived, *(at_rows(one.after >= 0) for one in recalls)]).all(0)
        data = clocked(widened(data, [*read, *traced(data, history)], shown), fitted.clock)
        encoding = learn_encoding(data, settings.seed)
        features = features_of(data, encoding)
        names = {coded_name(logs._rows, logs._codes, place) for one in recalls for place in one.proxies}
        joined = frozenset(at for at, proxy in enumerate(data.evidence.proxy_columns) if proxy.name in names)
        shared = {part.name: getattr(fitted, part.name) for part in fields(Fitted)}
        shared |= {"data": data, "encoding": encoding, "features": features, "history": history}
        wide = cls(**shared, narrow=fitted, joined=joined)
        if fitted.by_bridge:
            return replace(wide, confounder=left_to_the_bridge(data, features, settings.seed))
        if fitted.confounder.learned is None and settings.latent != "oracle":
            return replace(wide, confounder=find_confounder(data, features, settings, Runtime(), None))
        wide._check_roles()
        confounder = replace(fitted.confounder, posterior=wide.lifted(fitted.posterior))
        use = BESIDE if fitted.bridge_use == BESIDE else use_of(wide.proximal, confounder, settings)
        found = replace(wide, confounder=confounder, bridge_use=use)
        vars(found)["proximal"] = wide.proximal
        return found

    def lifted(self, posterior: Posterior) -> Posterior:
        posterior = replace(posterior, behaviour=posterior.behaviour[self._narrower])
        if not self.joined:
            return posterior
        # The signed posterior is unbiased only on average over the proxies.
        return replace(posterior, follows_state=True, signed=posterior.full, signed_succession=None)

    def identified_set(self) -> Iterator[Nuisances]:
        return (self.under(self.lifted(other.posterior)) for other in self.narrow.identified_set())

    @cached_property
    def labelled(self) -> tuple[Nuisances, TwoPhase] | None:
        if (found := self.narrow.labelled) is None:
            return None
        posterior = replace(found[0].posterior, behaviour=found[0].posterior.behaviour[self._narrower])
        return self.under(
            replace(posterior, follows_state=posterior.follows_state or bool(self.joined))
        ), found[1]

    @cached_property
    def proximal(self) -> Proximal | None:
        return Proximal.of(self.data, self.features, self.settings, self.history, self.joined)

    @cached_property
    def _narrower(self) -> Tensor:
        """Each state's place among the narrow fit's."""
        places = self.data.state.new_zeros(len(self.data.states))
        for wide, narrow in (
            (running_on(self.data), running_on(self.narrow.data)),
            (self.data, self.narrow.data),
        ):
            places[wide.next_state[wide.arrived]] = narrow.next_state[wide.arrived]
            places[wide.state] = narrow.state
        return places

    def _check_roles(self) -> None:
        names = [self.data.evidence.proxy_columns[place].name for place in sorted(self.joined)]
        if unread := [name for name in names if name in self.settings.outcome_proxies]:
            raise TorchopeError(
                f"A policy reads the outcome proxy {unread[0]}, which the latent model leaves out. Make that "
                "column a part of the state, or use latent=bridge."
            )
