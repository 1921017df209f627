"""A chain's rows, with an unobserved row after each that has no successor, for its next level."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.latent.columns.observed import Observed


@dataclass(frozen=True, eq=False)
class Continued:
    """Reads like `Observed`. Rows are made as they are taken, so long logs are never held twice."""

    logged: Observed
    next_state: Tensor

    def __len__(self) -> int:
        return len(self.logged) + len(self._last)

    def __getitem__(self, name: str) -> Tensor:
        return torch.cat([self.take(part)[name] for part in self.pieces()], -1)

    def take(self, index: Tensor | slice) -> Observed:
        if isinstance(index, slice):
            index = torch.arange(*index.indices(len(self)), device=self.next_state.device)
        before = torch.searchsorted(self._added, index, right=True)
        added = before != torch.searchsorted(self._added, index)
        source = index - before
        columns = self.logged.take(source).columns
        columns["state"][added], columns["count"][added] = self.next_state[source[added]], 0
        columns["entry"][added] = columns["action"][added].short()
        for name, column in columns.items():
            if name.endswith(("choices", "label", "values")):
                column[..., added] = torch.nan if name.endswith("values") else -1
        return replace(self.logged, columns=columns)

    def pieces(self) -> list[slice]:
        ends = torch.tensor([(part.start, part.stop) for part in self.logged.pieces()])
        return [slice(*pair) for pair in self.places(ends.to(self._last)).tolist()]

    def places(self, rows: Tensor) -> Tensor:
        """Of some logged rows, among these."""
        return torch.searchsorted(self._last, rows).add_(rows)

    @cached_property
    def _last(self) -> Tensor:
        return (self.logged["entry"].roll(-1) < 0).nonzero()[:, 0]

    @cached_property
    def _added(self) -> Tensor:
        return self.places(self._last) + 1
