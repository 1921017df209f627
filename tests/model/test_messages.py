"""Messages name the command's keys, and in Python also say what those are called there."""

import pickle

import pytest

import torchope
from torchope.base.naming import python_note
from torchope.cli import main
from torchope.results.display import as_text

LOGS = {"episode": [0, 0, 1], "state": [0, 1, 0], "action": [0, 1, 1], "reward": [0, 1, 2]}


@pytest.mark.parametrize(
    ("message", "note"),
    [
        ("Raise latent.steps.", "latent.steps is latent_steps=..."),
        ("Use ratio.moment=flow, or ratio=kernel.", "ratio.moment is moment=..."),
        ("Add env.categories=grade.", "env.categories is Logs.read(categories=...)"),
        ("Add env.columns.step=day.", "env.columns.step is Logs.read(columns={'step': ...})"),
        ("Set trainer.accelerator=cpu.", "trainer.accelerator is trainer={'accelerator': ...}"),
    ],
)
def test_a_key_is_given_its_name_in_python(message, note):
    assert python_note(message) == f"In Python, {note}"


@pytest.mark.parametrize("message", ["Try ratio=game.", "There is no file my_env.categories.csv."])
def test_other_messages_get_no_note(message):
    assert python_note(message) is None


def test_an_error_has_the_note_once_even_from_another_process():
    with pytest.raises(torchope.TorchopeError) as caught:
        torchope.fit(LOGS, levels=1)
    assert pickle.loads(pickle.dumps(caught.value)).__notes__ == ["In Python, latent.kind is kind=..."]


def test_the_command_leaves_the_note_out(tmp_path, capfd):
    (tmp_path / "logs.csv").write_text("episode,state,action,reward\n0,0,0,0\n0,1,1,1\n")
    assert main(["inspect", f"env.path={tmp_path / 'logs.csv'}"]) == 0
    assert main(["train", "latent.levels=1"]) == 1
    said = "".join(capfd.readouterr())
    assert "env.columns.trajectory" in said and "latent.kind" in said and "In Python" not in said
    assert "Logs.read(columns={'trajectory': ...})" in str(torchope.Logs.read(LOGS))


def test_a_warning_has_the_note_in_python_and_not_in_the_document(opened):
    warning = {"code": "convergence", "message": "Raise ratio.steps."}
    policy = {"name": "treat", "estimate": 1.0, "interval": [0, 2], "warnings": [warning]}
    document = {
        "format": 1,
        "objective": "average",
        "level": 0.95,
        "identification": "proxy",
        "policies": [policy],
    }
    comparison = opened(document)
    (result,) = comparison.policies
    for text in (result.warnings[0].message, str(result), str(comparison), comparison._repr_html_()):
        assert "ratio.steps is ratio_steps" in text
    assert comparison.to_dict() == document and "In Python" not in as_text(document)


@pytest.mark.filterwarnings("error")
def test_a_discount_that_nothing_reads_is_pointed_out(model, table):
    even = [[0.5, 0.5]] * 2
    with pytest.warns(UserWarning, match="set objective=discounted"):
        model.evaluate(even, gamma=0.9)
    with pytest.warns(UserWarning, match="set objective=discounted"):
        torchope.fit(table, latent="given", gamma=0.9)
    discounted = torchope.fit(table, latent="given", ratio="kernel", objective="discounted", gamma=0.9)
    assert discounted.evaluate(even, objective="average").estimate == model.evaluate(even).estimate


@pytest.mark.parametrize(("objective", "noted"), [("average", True), ("discounted", False)])
def test_the_command_points_it_out_too(objective, noted, tmp_path, capfd):
    quick = ["env.trajectories=5", "latent=oracle", "ratio=kernel", f"out={tmp_path}"]
    assert main(["train", *quick, "gamma=0.9", f"objective={objective}"]) == 0
    assert ("gamma has no effect" in capfd.readouterr().out) == noted


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda model: model.evaluate([__file__, abs]), "use compare"),
        (lambda model: model.evaluate({0: 1, 1: 0}), "a table's columns"),
        (lambda model: torchope.Model(LOGS), r"fit\(logs\)"),
    ],
)
def test_a_slip_in_python_gets_its_cure(model, slip, cure):
    with pytest.raises(torchope.TorchopeError, match=cure):
        slip(model)


def test_python_and_the_command_give_one_version(capfd):
    assert main(["--version"]) == 0
    assert capfd.readouterr().out == f"torchope {torchope.__version__}\n"
