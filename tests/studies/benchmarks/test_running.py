"""Keeping, sharing and resuming runs, and what is handed to the peers."""

import json
import os

import numpy as np
import pytest

from torchope import TorchopeError
from torchope.studies import benchmarks
from torchope.studies.benchmarks import figures
from torchope.studies.benchmarks.cases import DRIFT, MODELWIN, WARD
from torchope.studies.benchmarks.peers import comparison as peers
from torchope.studies.benchmarks.peers import runs
from torchope.studies.benchmarks.trials import Sample, trial
from torchope.studies.store import Job, Store


def test_runs_are_shared_just_when_the_settings_agree():
    def name(case, seed=0):
        return case.job(trial, seed).name

    assert name(WARD.changed(trajectories=1000).using(ratio="game")) == name(WARD) == "ward/default/trial-0"
    assert name(WARD.changed(alpha=0.5, proxies=2)) == name(WARD.changed(proxies=2, alpha=0.5))
    others = [DRIFT, WARD.changed(trajectories=100), WARD.using(ratio="kernel")]
    assert len({name(WARD), name(WARD, 1), *map(name, others)}) == 5


def test_only_missing_and_damaged_runs_are_made_again(tmp_path):
    store = Store(tmp_path)
    kept, damaged, missing = jobs = [Job(name, dict, ({"made": name},)) for name in "abc"]
    store.path(kept).parent.mkdir()
    store.path(kept).write_text('{"made": "earlier"}')
    store.path(damaged).write_text('{"ma')
    assert store.pooled(jobs) == [{"made": "earlier"}, {"made": "b"}, {"made": "c"}]
    assert store.read(missing) == {"made": "c"}


def test_workers_have_one_thread_and_the_caller_keeps_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    assert Store(tmp_path).alone([Job("threads", os.getenv, ("OMP_NUM_THREADS",))]) == ["1"]
    assert os.environ["OMP_NUM_THREADS"] == "7"


def test_a_worker_that_dies_gets_a_message_and_loses_nothing(tmp_path):
    store, finished = Store(tmp_path), Job("finished", dict, ({"value": 1},))
    with pytest.raises(TorchopeError, match="carry on"):
        store.alone([finished, Job("fatal", os._exit, (1,))])
    assert store.read(finished) == {"value": 1}


def test_a_suite_is_printed_and_saved(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(benchmarks.SUITES, "speed", lambda _, seeds: [figures.at_most("Seeds", seeds, 2)])
    benchmarks.run(["speed"], tmp_path, 3)
    saved = json.loads((tmp_path / "speed.json").read_text())
    assert (saved["seeds"], saved["figures"][0]["value"], saved["figures"][0]["met"]) == (3, 3, False)
    assert "| Seeds | 3.00 | ≤ 2 | NO |" in (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert "Seeds    3.00      <= 2    NO" in capsys.readouterr().out


def test_a_trial_records_the_estimates_beside_the_truth():
    case = MODELWIN.changed(trajectories=100).using(latent="oracle", ratio="kernel")
    (outcome,) = Sample.of(case, json.loads(json.dumps([trial(case, 0)]))).outcomes()
    assert outcome.truth == pytest.approx(3.5108)
    assert outcome.low < outcome.estimates["headline"] < outcome.high
    assert abs(outcome.error()) < 0.5 and abs(outcome.error("paper")) < 0.5


def test_the_peers_get_the_same_rows_and_policy(inside):
    case = WARD.changed(trajectories=20)
    logs, target = case.drawn(1)
    given = runs.arrays(logs, target)
    severity = given["state"].argmax(1)
    assert np.array_equal(severity, inside.rows(logs).state)
    assert given["policy"][:, 0] == pytest.approx(0.05 + 0.2 * severity / 7)
    assert given["reward"] == pytest.approx(inside.rows(logs).reward, abs=1e-6)


def test_fitted_q_given_the_proxies_is_right_without_confounding_and_only_less_wrong_with_it(inside):
    def errors(confounding):
        case = WARD.changed(trajectories=200, confounding=confounding).using(
            objective="discounted", gamma=0.9
        )
        logs, target = case.drawn(0)
        plain, given = (runs.arrays(logs, target, proxies) for proxies in (False, True))
        assert np.array_equal(given["state"], np.hstack([plain["state"], inside.rows(logs).proxies]))
        return [abs(runs.fitted_q(own, case.world.horizon, 0.9) - target.truth) for own in (plain, given)]

    assert max(errors(0)) < 0.4
    ignoring, given = errors(WARD.world.confounding)
    assert 1 < given < 0.9 * ignoring


def test_the_peer_that_is_given_the_proxies_gets_them_and_is_named_for_it(tmp_path, monkeypatch):
    def script(python, flag, path, peer, source, curve, *_, cwd):
        width = np.load(source)["state"].shape[1]
        curve.write_text(json.dumps([{"estimates": {peer: width}}]))

    monkeypatch.setattr(runs, "interpreter", str)
    monkeypatch.setattr(runs, "failure_of", script)
    case = WARD.changed(trajectories=20).using(objective="discounted", gamma=0.9)
    for peer, given in (("d3rlpy", {"d3rlpy": 8}), (runs.GIVEN_PROXIES, {"d3rlpy, given the proxies": 9})):
        assert runs._train(case, 0, peer, (1, 1), tmp_path)["curve"] == [{"estimates": given}]


def test_a_peer_that_will_not_run_is_reported_and_the_other_is_used(tmp_path, monkeypatch):
    def curves(store, case, peer, seeds):
        point = {"steps": 1, "seconds": 50, "estimates": {"other": 3}}
        return [{"failure": "ImportError: no gym"} if peer == "d3rlpy" else {"truth": 1, "curve": [point]}]

    monkeypatch.setattr(peers, "curves", curves)
    monkeypatch.setattr(peers, "solved", lambda store, case, seeds: curves(store, case, "exact", seeds))
    monkeypatch.setattr(peers, "our_point", lambda *_: peers.Point("ours", 0.1, 1))
    rows = peers._contest(Store(tmp_path), WARD, 1, None)
    assert "ImportError: no gym" in rows[0].measured
    assert (rows[-1].value, rows[-1].met) == (pytest.approx(0.05), True)


def test_a_failed_install_is_explained(tmp_path):
    (blocked := tmp_path / "file").touch()
    with pytest.raises(TorchopeError, match="Cannot install the peers"):
        runs.interpreter(blocked / "environment")
