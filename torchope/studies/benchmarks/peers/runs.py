"""The peers' side of the comparison: hand them the logs, and keep their training curves."""

import json
import math
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from torchope.logs import Logs
from torchope.policies import Target
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.peers.environment import interpreter
from torchope.studies.benchmarks.store import Job, Record, Store

# Steps of training, and steps between readings. FQE looks one step further ahead in every 100, so at gamma
# 0.9 it has seen all but 0.2% of the return by 6,000. SCOPE-RL's length is its default.
LENGTHS = {"d3rlpy": (6_000, 250), "scope-rl": (10_000, 500)}


def curves(store: Store, case: Case, peer: str, seeds: int) -> list[Record]:
    jobs = _jobs(store, case, peer, seeds, LENGTHS[peer], peer)
    # Kept apart from our own runs, which go out of date whenever torchope changes.
    return _run(store, [replace(job, name=f"peers/{job.name}") for job in jobs])


def retimed(store: Store, case: Case, peer: str, seeds: int, steps: int) -> float:
    """A curve may date from a busier hour, so the time that is judged is taken and kept beside our own."""
    records = _run(store, _jobs(store, case, peer, seeds, (steps, steps), f"{peer}-{steps}-steps"))
    return fmean(math.nan if "failure" in record else record["curve"][-1]["seconds"] for record in records)


def _run(store: Store, jobs: list[Job]) -> list[Record]:
    if any(store.read(job) is None for job in jobs):
        interpreter(_environment(store))
    return store.alone(jobs)


def _environment(store: Store) -> Path:
    return store.folder.resolve() / "peers-environment"


def _jobs(store: Store, case: Case, peer: str, seeds: int, length: tuple[int, int], kind: str) -> list[Job]:
    return [case.job(_train, seed, peer, length, _environment(store), kind=kind) for seed in range(seeds)]


def _train(case: Case, seed: int, peer: str, length: tuple[int, int], environment: Path) -> Record:
    logs = case.world.simulate(seed)
    target = case.one_target(logs, seed)
    script = Path(__file__).with_name("script.py")
    with tempfile.TemporaryDirectory() as scratch:
        source, curve = Path(scratch, "logs.npz"), Path(scratch, "curve.json")
        np.savez(source, **arrays(logs, target), horizon=case.world.horizon, gamma=case.settings["gamma"])
        command = [interpreter(environment), "-I", script, peer, source, curve, seed, *length]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=scratch)
        if done.returncode:
            return {"failure": (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]}
        return {"truth": target.truth, "curve": json.loads(curve.read_text())}


def arrays(logs: Logs, target: Target) -> dict:
    """Categories are one-hot. Measurements stay as they are, since the worlds' are of order 1."""
    rows = logs._rows
    states = np.eye(len(rows.states)) if rows.discrete else rows.states
    return {
        "state": states[rows.state].astype(np.float32),
        "action": rows.action,
        "reward": rows.reward.astype(np.float32),
        "policy": target.probabilities[rows.state, 0],
    }
