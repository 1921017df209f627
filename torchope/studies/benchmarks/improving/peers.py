"""The true values of the policies that d3rlpy learns from the same logs."""

import json
import tempfile
from pathlib import Path

import numpy as np

from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.clocks import failure_of
from torchope.studies.benchmarks.improving.ceilings import GRID, on_grid
from torchope.studies.benchmarks.peers.runs import arrays, interpreter
from torchope.studies.store import Record

STEPS = 2_000


def peer_values(case: Case, seed: int, folder: Path) -> Record:
    python, (logs, target) = interpreter(folder / "peers-environment"), case.drawn(seed)
    rows, script = logs._rows, Path(__file__).with_name("script.py")
    asked = np.eye(len(rows.states)) if rows.discrete else GRID
    with tempfile.TemporaryDirectory() as scratch:
        source, answer = Path(scratch, "logs.npz"), Path(scratch, "actions.json")
        np.savez(source, **arrays(logs, target), horizon=case.world.horizon, asked=asked.astype(np.float32))
        if cause := failure_of(python, "-I", script, source, answer, seed, STEPS, cwd=scratch):
            return {"failure": cause}
        chosen = {name: np.array(own) for name, own in json.loads(answer.read_text()).items()}
    policies = {
        name: np.eye(len(rows.actions))[own] if rows.discrete else on_grid(own)
        for name, own in chosen.items()
    }
    return {"truth": {name: case.target(policy, logs).truth for name, policy in policies.items()}}
