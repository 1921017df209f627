"""The shape of the latent model: what kind of confounder it has, and which dependences.

    p(u | u₋, a₋, s) · p(proxies | u, s) · π_b(a | s, u, proxies) · p(s', r | s, a, u)

With no link, the arguments beyond the paper's are dropped.
"""

from dataclasses import dataclass, field, replace

FEW_BUMPS = 16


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
    # If the heads are linear in a state's measurements and in so many bumps. Otherwise a network reads them.
    bumps: int | None = None
    nodes: int | None = field(default=None, compare=False)  # of a graded one's quadrature, if few are enough
    bent: bool = False  # a graded confounder is some function of a normal one, and need not be normal itself

    def __contains__(self, link: str) -> bool:
        return link in self.links

    @property
    def chained(self) -> bool:
        """Whether a row's level depends on the row before."""
        return "lasts" in self or "follows_action" in self

    @property
    def linear(self) -> bool:
        return self.bumps is not None

    @property
    def binary(self) -> bool:
        return not self.continuous and self.levels == 2

    @property
    def directions(self) -> int:
        """In which the confounder varies."""
        return 1 if self.continuous else self.levels - 1

    def adding(self, *links: str) -> "Form":
        return replace(self, links=tuple(sorted({*self.links, *links})))

    def without(self, *links: str) -> "Form":
        kept = tuple(link for link in self.links if link not in links)
        return replace(self, links=kept, all_sway=self.all_sway and "proxies_sway" in kept)

    def as_trait(self) -> "Form":
        return replace(self.without("follows_state", "follows_action").adding("lasts"), trait=True)

    def __str__(self) -> str:
        links = ["trait" if self.trait and link == "lasts" else link for link in self.links]
        kind = "graded" if self.continuous else f"{self.levels} levels"
        return ", ".join(
            [kind, *["bent"] * self.bent, *["with bumps" if self.bumps else "linear"] * self.linear, *links]
        )
