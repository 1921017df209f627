"""The suites in the clinic: their verdicts on made-up runs, and the choice of cases."""

import json

import pytest

from torchope import TorchopeError
from torchope.cli import main
from torchope.studies import benchmarks, store
from torchope.studies.benchmarks import departures
from torchope.studies.benchmarks.cases import CLINIC
from torchope.studies.benchmarks.trials import Outcome, Sample, trial


def run(treat=0.1, wait=-0.1, warnings=()):
    return [
        Outcome(name, 0.0, {"headline": error}, error - 0.2, error + 0.2, list(warnings))
        for name, error in (("treat", treat), ("wait", wait))
    ]


def contest(name, runs, shown=0.1):
    return departures.Contest(
        name, *(Sample(CLINIC, own, []) for own in (runs, [run(shown, shown)] * 20, [run(1, 1)] * 20))
    )


def missed(*contests, judge=departures.judge_departures):
    return {figure.measure for figure in judge(list(contests)) if figure.met is False}


def test_each_target_is_missed_by_its_own_fault():
    good = [run()] * 20
    assert missed(contest("clean", good), contest("lasts", good)) == set()
    assert missed(contest("lasts", good, shown=0.04)) == {"lasts: RMSE / RMSE when shown"}
    assert missed(contest("lasts", good, shown=1)) == {"Shown the confounder, pooled: covered"}
    assert missed(contest("clean", [run(0.01, 0.01)] * 20)) == {"clean: width / needed"}
    warned = [run(warnings=["misfit"]), *good[1:]]
    assert missed(contest("clean", warned), contest("lasts", warned)) == {"clean: runs with a false `misfit`"}


@pytest.mark.parametrize("failed", [run(wait=0.3), []])
def test_coverage_turns_on_the_worse_policy_and_a_refusal_does_not_cover(failed):
    def verdicts(misses):
        return missed(contest("lasts", [run()] * (20 - misses) + [failed] * misses))

    assert verdicts(1) == set()
    assert verdicts(4) == {"Departures pooled: covered"}
    assert verdicts(5) == {"Departures pooled: covered", "lasts: covered, the worse policy"}


def test_a_state_that_is_not_markov_needs_only_a_warning():
    assert missed(contest("not-markov", [run(1, 1, ["misfit"])] * 20)) == set()
    assert missed(contest("not-markov", [run(1, 1)] * 20)) == {"Silent misses, all default runs"}


@pytest.mark.parametrize(("misses", "found"), [(10, set()), (11, {"picked: covered, the worse policy"})])
def test_labels_must_cover_in_90_of_100(misses, found):
    runs = [run()] * (100 - misses) + [run(0.3)] * misses
    assert missed(contest("picked", runs), judge=departures.judge_labels) == found


def test_every_case_is_a_world_of_its_own():
    cases = [CLINIC.changed(**keys) for suite in departures.CASES.values() for keys in suite.values()]
    assert len({case.job(trial, 0).name for case in cases}) == len(cases)


def test_the_command_runs_the_chosen_case_and_keeps_its_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "cores", lambda: 1)
    monkeypatch.setattr(departures, "CLINIC", CLINIC.changed(trajectories=50).using(latent_steps=5))
    words = ["suite=[departures,labels]", "cases=clean", "kernel=true", "seeds=1", f"out={tmp_path}"]
    assert main(["benchmark", *words]) == 0
    saved = json.loads((tmp_path / "departures.json").read_bytes())
    values = {figure["measure"]: figure["value"] for figure in saved["figures"]}
    assert values["clean, shown: RMSE"] < 0.3 < 0.9 < values["clean, ignoring: RMSE"]
    kept = list((tmp_path / "runs").rglob("*.json"))
    assert ["ratio=kernel" in path.parent.name for path in kept] == [True] * 3
    assert not (tmp_path / "labels.json").exists()


@pytest.mark.parametrize(
    ("suite", "message"), [("labels", "Choose from: at-random"), ("speed", "are for the suites departures")]
)
def test_a_case_of_another_suite_is_refused(suite, message, tmp_path):
    with pytest.raises(TorchopeError, match=message):
        benchmarks.run([suite], tmp_path, cases=["lasts"])


def test_kernel_is_true_or_false(capsys):
    assert main(["benchmark", "suite=labels", "cases=none-such", "kernel=maybe"]) != 0
    assert "kernel must be true or false" in capsys.readouterr().err
