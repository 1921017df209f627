"""The suite of cohorts that lose people on the way."""

import json
from dataclasses import replace

import numpy as np
import pytest

from torchope.studies import benchmarks
from torchope.studies.benchmarks import cohorts, followup
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Store


@pytest.fixture(autouse=True)
def small_population(monkeypatch):
    monkeypatch.setattr(cohorts, "POPULATION", 100_000)


def test_kaplan_and_meier_find_the_risk_unless_the_sicker_leave():
    cohort = followup.Cohort(people=100_000, selective=False)
    risk = cohort.visits(np.random.default_rng(1), cohort.people)["reward"].sum() / cohort.people
    assert followup.kaplan_meier(cohort.logs(0)) == pytest.approx(risk, abs=0.006)
    assert followup.kaplan_meier(replace(cohort, selective=True).logs(0)) < risk - 0.01


@pytest.mark.parametrize("case", ["dropout", "one-long"])
def test_a_trial_is_near_its_truth(case):
    outcome = Outcome(**followup.trial(case, 0, "kernel"))
    assert abs(outcome.error()) < 0.75 * outcome.width and not outcome.warnings


def test_the_suite_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(Store, "pooled", lambda _, jobs: [job.function(*job.arguments) for job in jobs])
    benchmarks.run(["followup"], tmp_path, 1, ["dropout", "kaplan-meier"], kernel=True)
    *_, warned, within, gap = json.loads((tmp_path / "followup.json").read_text())["figures"]
    assert warned["value"] == 0 and 0 < gap["value"] < 1 and within["met"]


def test_a_study_over_hospitals_is_near_its_truths():
    record = followup.study("clusters", 0)
    assert set(record["parts"]) == {"values", "curves", "ratios"} and len(record["bands"]) == 3
    for truth, estimate, low, high in (row for rows in record["parts"].values() for row in rows):
        assert abs(estimate - truth) < 0.75 * (high - low)
