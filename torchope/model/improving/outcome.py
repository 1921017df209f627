"""What `Model.improve` returns."""

import os
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchope.base.files import write_atomically
from torchope.base.paths import expanded
from torchope.logs.formulas import as_csv
from torchope.policies.learned.storage import as_json
from torchope.results import Caution, Comparison
from torchope.results.policy_files import superseded
from torchope.results.result import Interval


class Judgement(Comparison):
    """The improved policy beside the imitation, with the former's `estimate`, `interval` and `warnings`."""

    @property
    def estimate(self) -> float:
        return self.policies[0].estimate

    @property
    def interval(self) -> Interval:
        return self.policies[0].interval

    @property
    def warnings(self) -> tuple[Caution, ...]:
        return self.policies[0].warnings


@dataclass(frozen=True, eq=False, repr=False)
class Improvement:
    """A learned policy, and its value on trajectories that played no part in choosing it.

    Attributes:
        policy: A table if the states are categories, and otherwise a network, which is a function from a
            frame of states to a frame of probabilities. `evaluate` takes either. For a measured action, the
            network's answer has that frame as its `table`, and `sample()` draws the amounts.
        imitation: What was usually done in each state, in the same form.
        tree: A function like the network, which prints as its rules; None unless `leaves` was given.
        result: A `Comparison` of those, in that order, and last of any policy that was started from.
    """

    policy: Any
    imitation: Any
    tree: Any
    result: Judgement

    @property
    def gain_shown(self) -> bool:
        """Whether the interval for the gain over the imitation lies on the preferred side of 0."""
        return self.result._document["improvement"]["shown"]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `policy.csv` or `policy.json`, any `tree.json`, `report.html` and `result.json`."""
        folder, files = expanded(folder), policy_files(self.policy, self.tree)
        stale = set(superseded(folder)) - set(files)
        for name, contents in files.items():
            write_atomically(folder / name, contents)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
        self.result.save(folder)

    def __repr__(self) -> str:
        return repr(self.result)

    def _repr_html_(self) -> str:
        return self.result._repr_html_()


def policy_files(policy: Any, tree: Any) -> dict[str, bytes]:
    texts = (
        {"policy.csv": as_csv(policy)}
        if isinstance(policy, pd.DataFrame)
        else {"policy.json": as_json(policy)}
    )
    if tree is not None:
        texts["tree.json"] = as_json(tree)
    return {name: text.encode() for name, text in texts.items()}
