"""Messages name the command's keys, and in Python also say what those are called there."""

import pickle

import pytest

import torchope
from torchope._cli import main
from torchope._naming import python_note
from torchope._result.display import as_text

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


def test_a_warning_has_the_note_in_python_and_not_in_the_document():
    warning = {"code": "convergence", "message": "Raise ratio.steps."}
    policy = {"name": "treat", "estimate": 1.0, "interval": [0, 2], "warnings": [warning]}
    document = {"objective": "average", "level": 0.95, "identification": "proxy", "policies": [policy]}
    comparison = torchope.Comparison._from_dict(document)
    (result,) = comparison.policies
    for text in (result.warnings[0].message, str(result), str(comparison), comparison._repr_html_()):
        assert "ratio.steps is ratio_steps" in text
    assert comparison.to_dict() == document and "In Python" not in as_text(document)
