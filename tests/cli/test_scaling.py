"""Several processes, and sweeps, against one process."""

import socket
from pathlib import Path

import pytest
import torch

from torchope.base.launch import LAUNCHED
from torchope.training.steps import Steps

SHORT = ("env.trajectories=20", "latent.steps=30", "latent.levels=2", "ratio.steps=30")
QUICK = ("train", "env=ward", "env.trajectories=10", "policy=treat", "latent=none", "ratio=kernel")


def gradient(module, step, rank, processes):
    module.rank, module.processes = rank, processes
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    # This raises if the loss misses a weight, as plain DDP would.
    return torch.cat([part.flatten() for part in torch.autograd.grad(module.loss(step), weights)])


@pytest.mark.parametrize(
    "words",
    [
        "env=modelwin ratio.moment=stationary",
        "env=ward policy=treat env.proxies=0 objective=discounted",
        "env=drift policy=push latent.kind=continuous history=none",
    ],
)
def test_the_processes_gradients_average_to_the_whole(command, monkeypatch, words):
    take_step, checked = Steps.take_step, set()

    def compared(module, step):
        if step in (1, 5):
            parts = torch.stack([gradient(module, step, rank, 3) for rank in range(3)])
            whole = gradient(module, step, 0, 1)
            assert (parts.mean(0) - whole).norm() < 1e-4 * parts.norm() < (parts[0] - whole).norm()
            checked.add(type(module).__name__)
        take_step(module, step)

    monkeypatch.setattr(Steps, "take_step", compared)
    command("train", *words.split(), "env.trajectories=5", "latent.steps=8", "ratio.steps=8").succeeded()
    # Five trajectories may seem to remember, and then a forecaster is trained and checked too.
    assert checked - {"ForecastModule"} == {"LatentModule", "GameModule"}


def test_two_processes_train_as_one_does(command, process, result_in, monkeypatch):
    runs = {"tables": ("env=ward", "policy=treat"), "networks": ("env=drift", "policy=push")}
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    # A SLURM job of one task leaves it to Lightning to start the other.
    for name, value in {"NTASKS": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    # Lightning starts the second process from the same script, so both runs share the start-up.
    Path("both.py").write_text(
        "import torch\n"
        "from torchope.cli import main\n"
        f"for out, words in {runs!r}.items():\n"
        f"    assert main(['train', *words, *{SHORT!r}, 'trainer.devices=2', 'out=' + out]) == 0\n"
        "assert torch.distributed.get_world_size() == 2\n"
    )
    run = process("both.py")
    assert run.succeeded().count("Report:") == len(runs)
    assert all(line.startswith(("latent ", "game for")) for line in run.err.splitlines() if line)
    for out, words in runs.items():
        command("train", *words, *SHORT, "out=one", "overwrite=true").succeeded()
        (one,), (two,) = result_in("one")["policies"], result_in(out)["policies"]
        # Sums are rounded in another order, and Adam magnifies that where a table's gradient is near zero.
        slack = {"tables": 2e-2, "networks": 1e-3}[out]
        assert two["estimate"] == pytest.approx(one["estimate"], abs=5 * slack * one["standard_error"])
        # The headline hardly feels a wrong ratio, and these do.
        for name in ("effective_sample_size", "largest_weight_share"):
            assert two["diagnostics"][name] == pytest.approx(one["diagnostics"][name], rel=slack)


def test_several_machines_need_a_launcher(command, monkeypatch):
    for name in LAUNCHED:
        monkeypatch.delenv(name, raising=False)
    assert "torchrun or srun" in command(*QUICK, "trainer.num_nodes=2").refusal()


def test_a_sweep_for_slurm_needs_slurm(command, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "no SLURM" in command(*QUICK, "-m", "hydra/launcher=submitit_slurm").refusal()


def test_a_launch_of_several_needs_a_trainer_for_several(command, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    assert "trainer.devices and trainer.num_nodes" in command(*QUICK).refusal()


@pytest.mark.parametrize(
    "launcher", [(), ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"), ("hydra/launcher=submitit_local",)]
)
def test_each_job_of_a_sweep_is_the_run_alone(command, result_in, launcher):
    command(*QUICK, "--multirun", "seed=3,4", *launcher, "out=my sweep").succeeded()
    for job, seed in enumerate((3, 4)):
        command(*QUICK, f"seed={seed}", f"out={seed}").succeeded()
        assert result_in(f"my sweep/{job}") == result_in(str(seed))


def test_a_sweep_outlives_a_failed_job_and_skips_finished_ones(command):
    words = (*QUICK, "-m", "policy=tret,treat", "out=sweep")
    assert "1 of 2 jobs failed" in command(*words).refusal()
    written = Path("sweep/1/result.json").stat().st_mtime_ns
    assert "policy=treat  finished" in command(*words).out.replace("'", "")
    assert Path("sweep/1/result.json").stat().st_mtime_ns == written
