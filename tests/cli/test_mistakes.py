"""Each mistake gets one plain message, at once, and leaves nothing behind."""

import json
import shlex
from pathlib import Path

import pytest

LOGS = "trajectory,step,state,action,reward\n" + "".join(
    f"{row // 10},{row % 10},{row % 3},{'ab'[row % 2]},{row % 4}\n" for row in range(60)
)
FILES = {
    "logs.csv": LOGS,
    "unpaid.csv": LOGS.replace("reward", "outcome"),
    "good.csv": "state,action\n0,a\n1,b\n2,a\n",
    "short.csv": "state,action,probability\n0,a,0.5\n0,b,0.3\n1,a,1\n2,a,1\n",
}
MISTAKES = {
    "trian": "Did you mean train?",
    "env=ward": "The first word is one of",
    "train sed=1": "Did you mean seed?",
    "train levels=3": "Did you mean latent.levels?",
    "train trainer.max_epochs=3": "latent.steps and ratio.steps",
    "train --seed=1": "Settings have no dashes, as in seed=1",
    "train ward.csv": "not of the form key=value",
    "inspect logs.csv": "write env.path=logs.csv",
    "train env.path=logs.csv policy=treat": "policy=treat.csv",
    "reproduce experiment=ward experiment.title=Mine": "no key experiment.title",
    "train env=gridwrld": "Did you mean gridworld?",
    "train env=logs.csv": "write env.path=logs.csv",
    "train env=ward env.behavior=0.3": "It belongs to env=modelwin or gridworld",
    "train env.trajectories=0": "env.trajectories must be a whole number",
    "train env.horizon=long": "env.horizon must be a whole number",
    "train seed=-1": "seed must be a whole number",
    "train seed=0,1": "add --multirun",
    "train seed=[1": "Close every bracket",
    "train seed=${nothing}": "Cannot use these settings",
    "train latent=nueral": "Choose one of: neural",
    "train latent.levels=1": "latent.levels must be",
    "train ratio.steps=0.5": "ratio.steps must be",
    "train objective=discounted gamma=1": "use objective=episode",
    "train env=ward objective=episode": "needs episodes that end",
    "train overwrite=maybe": "true or false",
    "train trainer.devices=0": "trainer.devices must be",
    "train trainer.accelerator=mps": "Choose one of: cpu, cuda",
    "train trainer.devices=2 trainer.strategy=ddp_spawn": "Choose one of: auto, ddp",
    "train policy=0.95": "-0.1 to 0.8",
    "train env=ward policy=tret": "policy=treat",
    "train env=ward policy=[treat,treat]": "more than once",
    "train out=logs.csv": "is a file",
    "train hydra.run.dir=here": "set by out=",
    "train -m seed=0,1 trainer.devices=2": "one process",
    "train -m seed=0,1 hydra/launcher=submitit": "submitit_local",
    "train env=logs policy=good.csv": "env.path=FILE",
    "train env.path=logs.csv": "Say which policy",
    "train env.path=logs.csv policy=0.2": "only modelwin and gridworld",
    "train env.path=logs.csv policy=good.csv latent=oracle": "latent=given",
    "train env.path=logs.csv policy=good.csv env.columns.rewrd=r": "Did you mean env.columns.reward?",
    "train env.path=absent.csv policy=good.csv": "absent.csv",
    "train env.path=unpaid.csv policy=good.csv": "reward",
    "train env.path=logs.csv policy=good.csv env.columns.reward=pay": "pay",
    "train env.path=logs.csv policy=absent.csv": "absent.csv",
    "train env.path=logs.csv policy=absent.py:firm": "absent.py",
    "train env.path=logs.csv policy=short.csv": "0.8",
    "evaluate policy=good.csv": "checkpoint=FOLDER/model.ckpt",
    "evaluate checkpoint=absent.ckpt": "no checkpoint absent.ckpt",
    "evaluate checkpoint=absent.ckpt latent.levels=3": "train again",
    "simulate env=logs": "needs a world",
    "simulate -m seed=0,1": "--multirun is for train, evaluate and improve",
    "inspect": "env.path=FILE",
    "reproduce": "experiment=NAME",
    "reproduce experiment=nothing": "There is no experiment=nothing",
}


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize(("line", "words"), MISTAKES.items(), ids=list(MISTAKES))
def test_a_mistake_names_its_cause_and_writes_nothing(command, line, words):
    assert words in command(*shlex.split(line)).refusal()
    assert sorted(path.name for path in Path().iterdir()) == sorted(FILES)


def test_help_inspect_and_mistakes_load_neither_torch_nor_lightning(process):
    fine = ["--help", "train --help", "train --cfg job", "inspect env.path=logs.csv policy=good.csv"]
    fine.append("simulate env.trajectories=2")
    # Those that are found last, after the logs are read, and one of each earlier kind.
    wrong = [line for line in MISTAKES if "policy=short" in line or "absent" in line]
    wrong += ["train sed=1", "train latent=nueral", "train env=ward policy=tret"]
    script = (
        "import json, shlex, sys\n"
        "from torchope.cli import main\n"
        f"statuses = [main(shlex.split(line)) for line in {[*fine, *wrong]!r}]\n"
        "print(json.dumps([statuses, [name for name in ('torch', 'lightning') if name in sys.modules]]))"
    )
    statuses, loaded = json.loads(process("-c", script).succeeded().splitlines()[-1])
    assert statuses == [0] * len(fine) + [1] * len(wrong)
    assert loaded == []


def test_the_checkouts_script_exits_with_the_message(process):
    assert "Did you mean seed?" in process(Path(__file__).parents[2] / "train.py", "sed=1").refusal()


def test_a_fault_of_our_own_shows_its_traceback_only_on_request(command, monkeypatch):
    monkeypatch.setattr("torchope.cli.inputs.world_of", lambda env: 1 / 0)
    run = command("train")
    assert run.status == 1
    assert "unexpected ZeroDivisionError" in run.err and "Traceback" not in run.err
    monkeypatch.setenv("TORCHOPE_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        command("train")
