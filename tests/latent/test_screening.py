"""What is made of the columns before any training."""

import numpy as np
import pytest
import torch

from torchope.base.settings import Settings
from torchope.features.encoding import state_features
from torchope.features.kernels import nystrom
from torchope.features.transitions import transitions_of
from torchope.latent.columns.plan import make_plan
from torchope.logs import Logs


def encoded(frame):
    data = transitions_of(Logs.read(frame))
    return data, state_features(data)


def plan_of(frame):
    return make_plan(*encoded(frame), Settings())


@pytest.fixture(scope="module")
def wide(clinic):
    """Beside the state that matters: a constant, a function of it, and noise."""
    frame = clinic.frame(150, states=None).drop(columns="next_state").rename(columns={"state": "state_a"})
    noise = np.random.default_rng(1).normal(size=len(frame))
    return frame.assign(state_b=0.5, state_c=np.tanh(frame.state_a), state_d=noise)


def test_nystrom_features_reproduce_the_kernel_at_their_centres():
    points = torch.randn(12, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    relevance = torch.tensor([2.0, 0.7]).double()
    design = nystrom(points, relevance, points)(torch.arange(12))
    gaussian = torch.exp(-0.5 * torch.cdist(points * relevance, points * relevance) ** 2)
    torch.testing.assert_close(design @ design.T, 1 + points @ points.T / 2 + gaussian, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("unit", "offset"), [(1e6, 0.5), (-1e-3, 40.0)])
def test_units_and_offsets_change_no_answer(clinic, measured, unit, offset):
    frame = clinic.frame(30, states=None)
    frame[["state", "next_state"]] = unit * frame[["state", "next_state"]] + offset
    found, expected = (
        model.evaluate(clinic.policy) for model in (clinic.fit(frame, latent_steps=30), measured)
    )
    assert (found.estimate, *found.interval) == pytest.approx(
        (expected.estimate, *expected.interval), abs=1e-4
    )


def test_a_column_that_matters_to_nothing_gets_a_wide_bandwidth(wide):
    frame = wide.drop(columns=["state_b", "state_c"])
    matters, idle = encoded(frame.assign(reward=frame.reward + np.sin(2 * frame.state_a)))[1].relevance
    assert matters > 3 * idle


def test_constant_derived_and_unrelated_state_columns_are_not_explained(wide):
    assert [reading.column for reading in plan_of(wide).next_state] in ([0], [2])


def test_constant_and_empty_proxies_are_dropped(clinic):
    plan = plan_of(clinic.frame().assign(proxy_c=1, proxy_d=np.nan))
    assert [proxy.column for proxy in plan.proxies] == [0, 1]


@pytest.mark.parametrize("how", ["copied", "renamed", "partly missing"])
def test_a_repeated_proxy_counts_once(clinic, how):
    frame = clinic.frame()
    first = frame.proxy_a
    second = {
        "copied": first,
        "renamed": first.map({0: "yes", 1: "no"}),
        "partly missing": first.where(frame.step % 2 == 0),
    }[how]
    assert len(plan_of(frame.assign(proxy_b=second)).proxies) == 1


@pytest.mark.parametrize("part", ["action", "reward", "state"])
def test_a_proxy_that_copies_another_part_of_the_row_is_dropped(clinic, part):
    frame = clinic.frame()
    assert [proxy.column for proxy in plan_of(frame.assign(proxy_a=frame[part])).proxies] == [1]


@pytest.mark.parametrize("states", [3, None])
def test_a_reward_that_follows_from_the_next_state_is_no_further_view(clinic, states):
    frame = clinic.frame(states=states)
    assert plan_of(frame).reward
    assert not plan_of(frame.assign(reward=frame.next_state**2 - frame.action)).reward
