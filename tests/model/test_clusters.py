"""Trajectories that share a hospital."""

import numpy as np
import pytest

import torchope
from torchope import Logs, TorchopeError
from torchope.features.folds import Clusters, Folds


def hospitals(clinic, count=20, spread=1.0, **shape):
    """Acting pays more in some. They differ in size, and their patients are mixed in the file."""
    frame, random = clinic.frame(**{"trajectories": 400, "horizon": 5} | shape), np.random.default_rng(1)
    of_patient = (count * random.random(frame.trajectory.max() + 1) ** 1.5).astype(int)
    site = of_patient[frame.trajectory]
    effect = random.normal(0, spread, count)[site]
    return frame.assign(site=[f"h{code}" for code in site], reward=frame.reward + effect * frame.action)


def clustered(frame, **columns):
    return Logs.read(frame, columns={"cluster": "site"} | columns)


def test_the_interval_of_a_mean_is_the_jackknifes_over_clusters(clinic):
    frame = hospitals(clinic, horizon=1).assign(state=0, next_state=0, action=0)
    result = clinic.fit(clustered(frame), latent="none").evaluate([[1.0]], objective="horizon", horizon=1)
    left_out = np.array([frame.reward[frame.site != site].mean() for site in frame.site.unique()])
    jackknife = np.sqrt(19 / 20 * ((left_out - frame.reward.mean()) ** 2).sum())
    assert result.to_dict()["standard_error"] == pytest.approx(jackknife, rel=1e-4)


@pytest.mark.parametrize(("spread", "least", "most"), [(1.0, 2.0, 20), (0.0, 0.6, 1.6)])
def test_clusters_widen_an_interval_only_if_they_differ(clinic, tmp_path, spread, least, most):
    frame = hospitals(clinic, spread=spread)
    model = clinic.fit(clustered(frame))
    result, alone = model.evaluate(clinic.policy), clinic.fit(frame).evaluate(clinic.policy)
    assert least < np.ptp(result.interval) / np.ptp(alone.interval) < most
    assert result.interval[0] < clinic.truth < result.interval[1]
    model.save(tmp_path / "model.ckpt")
    assert torchope.load(tmp_path / "model.ckpt").evaluate(clinic.policy).interval == result.interval


def test_every_split_keeps_a_cluster_whole(clinic, inside):
    frame = hospitals(clinic)
    model = clinic.fit(clustered(frame.assign(reward=frame.site.str[1:].astype(int))), latent="none")
    data = inside.fitted(model).data
    for part in (Folds.of(data, 0, 5).of_row, Clusters.stretches(data).of_row, Clusters.of(data).of_row):
        assert all(len(part[data.reward == site].unique()) == 1 for site in range(20))
    values = {model.improve().result.to_dict()["improvement"]["judged_on"]["rows"]}
    half = Clusters.whole(data).folds(0, 2).of_row == 0
    assert values == {int(half.sum())} and len(data.reward[half].unique()) == 10


def test_inspect_hints_at_a_column_only_if_the_rewards_go_with_it(clinic):
    assert "env.columns.cluster=site" in repr(Logs.read(hospitals(clinic)))
    assert "env.columns.cluster" not in repr(Logs.read(hospitals(clinic, spread=0.0)))
    assert "cluster     20 of " in repr(clustered(hospitals(clinic)))


def test_the_column_may_also_name_trajectories_or_be_in_the_state(clinic):
    frame = hospitals(clinic).drop(columns="next_state")
    afresh = frame.assign(trajectory=frame.groupby("site").trajectory.rank("dense"))
    with pytest.raises(TorchopeError, match=r"another cluster.*env.columns.trajectory=\[site,trajectory\]"):
        clustered(afresh)
    assert "in 400 trajectories" in repr(clustered(afresh, trajectory=["site", "trajectory"]))
    assert "site: 20 categories" in repr(clustered(frame, state=["state", "site"]))


def test_too_few_clusters_or_an_empty_one_are_refused(clinic):
    with pytest.raises(TorchopeError, match=r"5 clusters.*needs 6"):
        clustered(hospitals(clinic, 5))
    frame = hospitals(clinic, 6)
    with pytest.raises(TorchopeError, match=r"site is empty"):
        clustered(frame.assign(site=frame.site.mask(frame.index == 3)))
    model = clinic.fit(clustered(frame), latent_steps=10)
    with pytest.raises(TorchopeError, match="needs 12"):
        model.improve()
