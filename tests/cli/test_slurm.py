"""SLURM's jobs, by the variables that it sets."""

import os
import signal
import socket
from pathlib import Path

import lightning
import pytest

import torchope
from torchope.base.hardware import hardware_of
from torchope.base.launch import LAUNCHED, Launch, is_first_process, launch, local_rank

SHORT = ("train", "env=ward", "env.trajectories=10", "policy=treat", "latent=none", "ratio.steps=10")
TASK = "SLURM_JOB_ID=7 SLURM_NTASKS=2 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0 SLURM_NNODES=1"
TORCHRUN = "TORCHELASTIC_RUN_ID=none WORLD_SIZE=4 GROUP_WORLD_SIZE=2"


@pytest.fixture
def job(monkeypatch):
    for name in list(os.environ):
        if name.startswith("SLURM_") or name in (*LAUNCHED, "ENVIRONMENT"):
            monkeypatch.delenv(name)

    def enter(variables):
        for variable in variables.split():
            monkeypatch.setenv(*variable.split("="))

    return enter


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (TASK, Launch("srun", 2, 1)),
        (f"{TASK} SLURM_NTASKS=1", None),
        (f"{TASK} ENVIRONMENT=BATCH", None),
        (f"{TASK} ENVIRONMENT=BATCH SLURM_STEP_ID=0 SLURM_STEP_NUM_NODES=2", Launch("srun", 2, 2)),
        (f"{TASK} SLURM_JOB_NAME=bash SLURM_STEP_ID=0", None),
        (f"{TASK} SLURM_JOB_NAME=interactive SLURM_STEP_ID=4294967290", None),
        (f"{TASK} SLURM_JOB_NAME=interactive SLURM_STEP_ID=3", Launch("srun", 2, 1)),
        ("SLURM_NTASKS=2", None),
        (f"{TASK} {TORCHRUN}", Launch("torchrun", 4, 2)),
    ],
)
def test_a_jobs_shell_is_told_from_its_tasks(job, variables, expected):
    job(variables)
    assert launch() == expected


def test_torchrun_numbers_the_processes_inside_a_job(job):
    job(f"{TASK} SLURM_PROCID=1 SLURM_LOCALID=1")
    assert (is_first_process(), local_rank()) == (False, 1)
    job(f"{TORCHRUN} RANK=0 LOCAL_RANK=0")
    assert (is_first_process(), local_rank()) == (True, 0)


@pytest.mark.parametrize(
    ("variables", "trainer", "words"),
    [
        (TASK, {"devices": 3}, "srun was run for trainer.devices=2 trainer.num_nodes=1"),
        (f"{TASK} SLURM_NNODES=2", {"devices": 2}, "trainer.devices=1 trainer.num_nodes=2"),
        (f"{TASK} SLURM_NTASKS=1", {"num_nodes": 2}, "nothing launched this on other machines"),
        (f"{TASK} SLURM_STEP_TASKS_PER_NODE=3,1", {"devices": 2, "num_nodes": 2}, "--ntasks-per-node"),
        (TORCHRUN, {"devices": 2}, "torchrun was run for trainer.devices=2 trainer.num_nodes=2"),
    ],
)
def test_a_trainer_that_does_not_match_the_launch_is_refused(job, variables, trainer, words):
    job(variables)
    with pytest.raises(torchope.TorchopeError, match=words):
        hardware_of(trainer)


@pytest.mark.parametrize("words", ["inspect env=ward", "simulate env=ward", "--version", "--help"])
def test_any_task_may_speak(command, job, words):
    line = (words + " env.trajectories=3" * words.endswith("ward")).split()
    first = command(*line).succeeded().split()[:2]
    job(f"{TASK} SLURM_PROCID=1")
    assert first and command(*line).succeeded().split()[:2] == first


def test_a_lone_task_loads_no_stray_checkpoint_and_does_not_requeue(job, table, tmp_path, monkeypatch):
    handlers = []

    class Watch(lightning.Callback):
        def on_train_start(self, *_):
            handlers.append(signal.getsignal(signal.SIGUSR1))

    def result():
        model = torchope.fit(table, latent="none", ratio_steps=10, trainer={"callbacks": Watch()})
        return model.evaluate([0, 1])

    monkeypatch.chdir(tmp_path)
    plain = result()
    job(TASK)
    Path("hpc_ckpt_1.ckpt").write_text("Another program's")
    before = dict(os.environ)
    assert result() == plain
    assert handlers == [signal.getsignal(signal.SIGUSR1)] * 2
    assert {name: os.environ.get(name) for name in before} == before


def test_two_tasks_of_srun_train_together(command, process, result_in, job):
    command(*SHORT, "out=one").succeeded()
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    job(f"{TASK} SLURM_NODELIST=127.0.0.1 MASTER_PORT={port} GLOO_SOCKET_IFNAME={loopback}")
    Path("hpc_ckpt_1.ckpt").write_text("Another program's")
    # The second task is forked, to load the libraries once.
    Path("tasks.py").write_text(
        "import os, signal, torch._dynamo, torchope.model\n"
        "from torchope.cli import main\n"
        "from torchope.training.steps import Steps\n"
        "Steps.on_train_start = lambda _: print(repr(signal.getsignal(signal.SIGUSR1)), flush=True)\n"
        "if not (child := os.fork()):\n"
        "    os.environ.update(SLURM_PROCID='1', SLURM_LOCALID='1')\n"
        "signal.alarm(120)\n"
        f"assert main([*{SHORT!r}, 'trainer.devices=2', 'out=two']) == 0\n"
        "assert torch.distributed.get_world_size() == 2\n"
        "assert not child or os.waitpid(child, 0)[1] == 0\n"
    )
    said = process("tasks.py").succeeded()
    assert (said.count("Report:"), said.count("SIG_DFL")) == (1, 2)
    (one,), (two,) = result_in("one")["policies"], result_in("two")["policies"]
    assert two["estimate"] == pytest.approx(one["estimate"], abs=0.1 * one["standard_error"])
