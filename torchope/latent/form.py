"""The shape of the latent model: what kind of confounder it has, and which dependences.

    p(u | u₋, a₋, s) · p(proxies | u, s) · π_b(a | s, u, proxies) · p(s', r | s, a, u)

With no link, the arguments beyond the paper's are dropped.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

# Quadrature nodes of a graded confounder. A chain costs their square, and a label is rounded to the nearest.
NODES, CHAINED_NODES, LABELLED_NODES = 17, 13, 29
NODE_RANGE = 3.6


@dataclass(frozen=True)
class Form:
    continuous: bool = False
    levels: int = 2  # of a discrete confounder
    links: tuple[str, ...] = ()  # of settings.LINKS, sorted
    trait: bool = False  # it lasts for the whole trajectory
    all_sway: bool = (
        False  # where proxies sway the action. Otherwise the one at the place `negative_control` does not
    )
    negative_control: int | None = field(default=None, compare=False)

    def __contains__(self, link: str) -> bool:
        return link in self.links

    @property
    def chained(self) -> bool:
        """Whether a row's level depends on the row before."""
        return "lasts" in self or "follows_action" in self

    @property
    def binary(self) -> bool:
        return not self.continuous and self.levels == 2

    def adding(self, *links: str) -> "Form":
        return replace(self, links=tuple(sorted({*self.links, *links})))

    def without(self, *links: str) -> "Form":
        kept = tuple(link for link in self.links if link not in links)
        return replace(self, links=kept, all_sway=self.all_sway and "proxies_sway" in kept)

    def as_trait(self) -> "Form":
        return replace(self.without("follows_state", "follows_action").adding("lasts"), trait=True)

    def __str__(self) -> str:
        links = ["trait" if self.trait and link == "lasts" else link for link in self.links]
        return ", ".join(["graded" if self.continuous else f"{self.levels} levels", *links])


def level_basis(form: Form, labelled: bool) -> tuple[Tensor, Tensor | None]:
    """The basis [K, B], whose first function is 1, and the quadrature nodes of a standard normal U."""
    if form.continuous:
        count = LABELLED_NODES if labelled else CHAINED_NODES if form.chained else NODES
        nodes = torch.linspace(-NODE_RANGE, NODE_RANGE, count, dtype=torch.float64)
        # The last function levels off, as the sway of U over a policy that also explores does.
        functions = [torch.ones_like(nodes), nodes, (nodes**2 - 1) / 2**0.5, 2 * nodes.tanh() - 1.2 * nodes]
        return torch.stack(functions, 1), nodes
    ones = torch.ones(form.levels, 1, dtype=torch.float64)
    helmert = ones.expand(-1, form.levels - 1).triu() - torch.diag(torch.arange(1.0, form.levels), -1)[:, :-1]
    return torch.cat([ones, helmert / helmert.norm(dim=0)], 1), None
