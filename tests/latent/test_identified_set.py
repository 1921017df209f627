"""The models that fit as well as the fitted one, and the intervals that span them."""

from functools import cache

import numpy as np
import pytest
import torch

import torchope
from torchope.base.settings import LINKS
from torchope.latent.search.identified_set import Factors, furthest
from torchope.studies.benchmarks.quests import LAKE

PLAIN = dict.fromkeys(LINKS, False) | {"latent_steps": 150}


def exact():
    """Three kinds of row, at level 0 with chances 0.2, 0.5 and 0.8, and a proxy that is 90% right."""
    first = torch.tensor([0.2, 0.5, 0.8], dtype=torch.float64).repeat_interleave(2)
    rest, readings = (
        torch.stack([first, 1 - first], 1),
        first.new_tensor([[1.8, 0.2], [0.2, 1.8]]).repeat(3, 1),
    )
    return Factors(rest, readings, (rest * readings).sum(1) / 6)


def test_a_mixing_costs_likelihood_only_where_it_makes_a_chance_negative():
    factors, each = exact(), torch.eye(2).double()
    best = float(factors.fit(each))
    losses = [best - float(factors.fit(each + rate * (1 - 2 * each))) for rate in (-0.3, 0.09, -0.6, 0.2)]
    assert losses[:2] == pytest.approx([0, 0], abs=1e-12) and min(losses[2:]) > 1e-3


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_the_furthest_mixings_are_the_corners_that_are_known(signs):
    """Each level's reading may be as sure as 1 or 0, or as unsure as that of the purest kind of row."""
    mixing = furthest(exact(), torch.tensor([[0, signs[0]], [signs[1], 0]]).double(), 1e-7)
    chances = mixing.inverse() @ mixing.new_tensor([0.9, 0.1])
    assert chances.tolist() == pytest.approx(
        [1 if signs[0] > 0 else 0.74, 0 if signs[1] > 0 else 0.26], abs=0.005
    )


@cache
def lake(proxies):
    logs = LAKE.changed(proxies=proxies).world.simulate(0)
    return logs, [LAKE.target(policy, logs) for policy in LAKE.world.default_policies]


def test_one_proxy_gives_intervals_that_hold_what_the_estimates_miss(codes):
    logs, targets = lake(1)
    comparison = LAKE.using(**PLAIN).fit(logs, 0).compare(targets)
    for result in comparison.policies:
        low, high = result.interval
        assert "identification" in codes(result) and result.estimate - result.truth > 0.15
        assert low <= result.truth < high < low + 0.6
    low, high = comparison.differences[0].interval
    assert 0 < low < targets[0].truth - targets[1].truth < high


@pytest.mark.parametrize(
    ("readings", "warned", "bounded"), [(2, False, False), (0, True, False), (1, True, True)]
)
def test_three_levels_need_views_that_vary_in_two_directions(readings, warned, bounded, inside):
    """Two proxies of three values; two yes-or-no ones that each tell all levels apart; one of those."""
    random = np.random.default_rng(0)
    level, state = random.integers(3, size=(2, 20_000))
    noise = random.random((5, len(level)))
    frame = {
        "state": state,
        "next_state": 0 * state,
        "action": np.where(noise[0] < 0.5, level, random.integers(3, size=len(level))),
        "reward": 0.0 * state,
        "proxy_a": 1 * (noise[1] < np.array([0.1, 0.5, 0.9])[level]),
        "proxy_b": 1 * (noise[2] < np.array([0.5, 0.9, 0.1])[level]),
    }
    if readings == 2:
        frame |= {
            f"proxy_{name}": (level + (own > 0.8)) % 3 for name, own in zip("ab", noise[3:], strict=True)
        }
    if readings == 1:
        del frame["proxy_b"]
    frame["trajectory"] = np.arange(len(level))
    found = inside.fitted(torchope.fit(frame, levels=3, **PLAIN)).confounder.findings
    assert (found.warning is not None, found.unseen) == (warned, bounded)
