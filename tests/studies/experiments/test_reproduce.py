"""`torchope reproduce`: its configs, tables, figures and resuming."""

import numpy as np
import pandas as pd
import pytest

from torchope.base.errors import TorchopeError
from torchope.base.locking import locked
from torchope.cli import keys, main
from torchope.cli.composition import compose
from torchope.studies import experiments as study
from torchope.studies import store
from torchope.studies.experiments import figures, reproduce, tables
from torchope.studies.experiments.measuring import measure
from torchope.studies.experiments.plan import Run, experiments

TINY = {
    "title": "Tiny",
    "env": {"name": "modelwin"},
    "policy": 0.1,
    "trajectories": [2, 5],
    "repetitions": 3,
    "neural_trajectories": [5],
    "neural_repetitions": 0,
}


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(store, "cores", lambda: 1)


@pytest.fixture
def done(one_core, monkeypatch):
    """The runs that were measured. No figures are drawn."""
    runs = []
    monkeypatch.setattr(figures, "draw", lambda *_: [])
    monkeypatch.setattr(study, "measure", lambda run: runs.append(run) or measure(run))
    return runs


def planned(*overrides):
    return experiments(compose("reproduce", list(overrides))["experiment"])


def drawn(config):
    (experiment,) = experiments(config).values()
    trained = {"estimates": {"neural": 3.4}, "truth": 3.5}
    records = [trained if run.kind == "neural" else measure(run) for run in experiment.runs]
    summary = tables.summary(tables.tidy(experiment, records))
    return summary, dict(figures.figures(experiment, summary))


def test_all_holds_every_experiment_and_its_counts_overrule_theirs():
    parts = planned("experiment=all")
    assert sorted(["all", *parts]) == keys.options("experiment")
    assert parts["ward"] == planned("experiment=ward")[""]
    assert all(max(run.seed for run in part.runs) == 49 for part in parts.values())
    fewer = planned("experiment=all", "experiment.repetitions=2", "experiment.neural_repetitions=0")
    assert {run.seed for part in fewer.values() for run in part.runs} == {0, 1}
    assert "neural" not in {run.kind for part in fewer.values() for run in part.runs}


def test_the_command_writes_its_tables_and_figures(one_core, tmp_path, capsys):
    words = ["experiment.trajectories=[2,5]", "experiment.repetitions=2", "experiment.neural_repetitions=0"]
    assert main(["reproduce", "experiment=modelwin", *words, f"out={tmp_path}"]) == 0
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert list(runs) == ["method", "trajectories", "seed", "estimate", "truth"]
    assert len(runs.drop_duplicates(["method", "trajectories", "seed"])) == len(runs) == 5 * 2 * 2
    np.testing.assert_allclose(runs["truth"], 3.5108)
    paper = runs.query("method == 'paper' and trajectories == 5")
    assert f"{np.sqrt(((paper['estimate'] - 3.5108) ** 2).mean()):.3f}" in capsys.readouterr().out
    for name in ("estimate", "rmse"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert "Black-Box" in (tmp_path / f"{name}.svg").read_text()
    # Another experiment's figures go, and the user's stay.
    for kind in ("png", "svg"):
        (tmp_path / f"rmse.{kind}").rename(tmp_path / f"ips.{kind}")
    (tmp_path / "bound.png").write_text("mine")
    assert main(["reproduce", "experiment=modelwin", *words, f"out={tmp_path}"]) == 0
    assert not list(tmp_path.glob("ips.*")) and (tmp_path / "bound.png").read_text() == "mine"


def test_an_interrupted_experiment_resumes_to_the_same_table(done, tmp_path, monkeypatch):
    reproduce(TINY, tmp_path / "whole")
    done.clear()
    recording = study.measure

    def interrupted(run):
        if len(done) == 4:
            raise KeyboardInterrupt
        return recording(run)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(study, "measure", interrupted)
        reproduce(TINY, tmp_path)
    path = next((tmp_path / "runs").iterdir())
    path.write_bytes(path.read_bytes()[:-20])
    for _ in range(2):
        reproduce(TINY, tmp_path)
        assert len(done) == 6 + 1
    assert (tmp_path / "runs.csv").read_bytes() == (tmp_path / "whole" / "runs.csv").read_bytes()


def test_more_repetitions_keep_the_runs_and_other_settings_do_not(done, tmp_path):
    for change, total in (({}, 6), ({"repetitions": 4}, 8), ({"policy": 0.2}, 14)):
        reproduce(TINY | change, tmp_path)
        assert len(done) == total
    assert pd.read_csv(tmp_path / "runs.csv")["truth"].nunique() == 1


def test_two_processes_give_the_answers_of_one(monkeypatch, tmp_path):
    monkeypatch.setattr(store, "cores", lambda: 2)
    runs = experiments(TINY)[""].runs
    found = store.Store(tmp_path).pooled([store.Job(run.key, measure, (run,)) for run in runs])
    assert [record["estimates"] for record in found] == [
        pytest.approx(measure(run)["estimates"]) for run in runs
    ]


def test_a_folder_in_use_is_refused(done, tmp_path):
    with locked(tmp_path / ".lock", "", ""), pytest.raises(TorchopeError, match="Another experiment"):
        reproduce(TINY, tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"repetitions": 1}, "experiment.repetitions"),
        ({"neural_repetitions": -1}, "experiment.neural_repetitions"),
        ({"trajectories": []}, "empty"),
        ({"trajectories": [10, "many"]}, "experiment.trajectories"),
        ({"trajectories": [10, 10**7]}, "at most"),
        ({"alpha": [0.5, 2]}, "experiment.alpha"),
        ({"noise": -1}, "experiment.noise"),
        ({"noise": 1, "neural_repetitions": 2}, "its own posterior"),
        ({"policy": "treat"}, "experiment.policy"),
        ({"env": {"name": "drift"}}, "discrete states"),
        ({"env": "ward"}, "experiment.env.name"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(done, tmp_path, change, cause):
    with pytest.raises(TorchopeError, match=cause):
        reproduce(TINY | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_bands_and_slope_on_errors_of_known_size():
    errors = np.random.default_rng(0).normal(size=400)
    errors = (errors - errors.mean()) / errors.std()
    runs = pd.concat(
        pd.DataFrame(
            {"method": "paper", "trajectories": size, "estimate": 2 + errors / size**0.5, "truth": 2}
        )
        for size in (1, 100)
    )
    summary = tables.summary(runs)
    first = summary.iloc[0]
    assert (first["rmse"], first["bias"], tables.slope(summary)) == pytest.approx((1, 0, -0.5))
    assert first["estimate_high"] - first["estimate_low"] == pytest.approx(3.92 / 400**0.5, rel=0.1)
    assert first["rmse_high"] - first["rmse_low"] == pytest.approx(3.92 / 800**0.5, rel=0.15)


def test_the_legend_says_that_the_neural_path_has_fewer_repetitions():
    _, drawings = drawn(TINY | {"neural_repetitions": 2})
    legend = drawings["rmse"].legends[0]
    assert legend.get_title().get_text().startswith("3 repetitions")
    assert legend.get_texts()[-1].get_text() == "Neural (2 repetitions)"


@pytest.mark.parametrize(("fault", "across", "more"), [("alpha", "alpha", ["bound"]), ("noise", "asd", [])])
def test_a_sensitivity_figure_has_one_curve_for_each_size(fault, across, more):
    summary, drawings = drawn(TINY | {fault: [0, 1]})
    assert list(drawings) == ["paper", "direct", "doubly_robust", *more]
    for line, size in zip(drawings["direct"].axes[0].lines, (2, 5), strict=True):
        rows = summary[(summary["method"] == "direct") & (summary["trajectories"] == size)]
        np.testing.assert_array_equal(line.get_xydata(), rows[[across, "rmse"]])


def test_the_neural_path_has_a_line_against_alpha():
    summary, drawings = drawn(TINY | {"alpha": [0, 1], "neural_repetitions": 2})
    lines = {line.get_label(): line.get_xydata() for line in drawings["rmse"].axes[0].lines}
    np.testing.assert_allclose(lines["Neural (2 repetitions)"], [[0, 0.1], [1, 0.1]])
    paper = summary.query("method == 'paper' and trajectories == 5")
    np.testing.assert_array_equal(lines["Paper's estimator"], paper[["alpha", "rmse"]])


@pytest.mark.parametrize(("other", "alpha"), [("baselines", None), ("alpha", 0.0)])
def test_the_neural_path_sees_the_same_trajectories_and_only_it_sees_labels(other, alpha, inside):
    neural, oracle = (
        inside.rows(Run(kind, {"name": "modelwin"}, 0.1, 5, 0, alpha).world().simulate(0))
        for kind in ("neural", other)
    )
    np.testing.assert_array_equal(neural.reward, oracle.reward)
    assert neural.confounder is not None
    assert oracle.confounder is None


def test_a_neural_run_estimates_the_value_that_the_confounder_hides():
    record = measure(Run("neural", {"name": "ward"}, "treat", 100, 0))
    # Ignoring the confounder is off by 1.
    assert record["estimates"] == {"neural": pytest.approx(record["truth"], abs=0.25)}
