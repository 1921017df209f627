"""The world that docs/worlds.md writes, run as it stands there."""

import re
from pathlib import Path

import numpy as np
import pytest

import torchope
from torchope import TorchopeError
from torchope.worlds import Oracle, World

MANUAL = Path(__file__).parents[2] / "docs" / "worlds.md"


@pytest.fixture(scope="module")
def garden():
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1], names)
    return names["Garden"](trajectories=100, horizon=30)


def test_its_policies_are_estimated_beside_their_true_values(garden):
    logs = garden.simulate(0)
    assert (garden.name, garden.default_policies, len(logs)) == ("garden", ("water", "leave"), 3000)
    result = torchope.fit(logs, ratio="kernel").evaluate(garden.target("water", logs))
    assert (result.name, result.truth) == ("water", 0)
    assert result.estimate == pytest.approx(0, abs=0.15)
    assert result.estimates["unadjusted"].value < -0.4


def test_only_its_own_policies_have_true_values(garden):
    logs = garden.simulate(0)
    assert garden.target("leave", logs).truth == -1
    assert garden.target("leave", logs, "discounted").truth is None
    assert garden.target(np.full((3, 2), 0.5), logs).truth is None
    with pytest.raises(TorchopeError, match="Use policy=water or policy=leave"):
        garden.target("flood", logs)


def test_an_oracle_can_be_made_from_public_names(garden):
    logs = garden.simulate(0)
    dry = np.random.default_rng(0).random(3000) < 0.5
    pulls = [garden.target(np.tile([1 - chance, chance], (3, 1)), logs) for chance in (0.2, 0.8)]
    behaviour, shown = np.hstack([pull.probabilities for pull in pulls]), np.eye(2)[dry * 1]
    oracle = Oracle(("wet", "dry"), None, np.full(2, 0.5), behaviour, shown, shown)
    result = torchope.fit(logs, latent=oracle, ratio="kernel").evaluate(garden.target("water", logs))
    assert result.estimate == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("method", "argument"), [("oracle", None), ("logging_value", "average"), ("write_policies", ".")]
)
def test_what_a_world_leaves_out_is_refused_by_name(garden, method, argument):
    with pytest.raises(TorchopeError, match=f"env=garden has no {method}"):
        getattr(garden, method)(argument)


def test_a_world_may_have_its_own_name_and_no_policies(garden):
    class Bare(World):
        name = "plot"

        def simulate(self, seed):
            return garden.simulate(seed)

    with pytest.raises(TorchopeError, match="env=plot has no policy 'water'"):
        Bare().target("water", Bare().simulate(0))
