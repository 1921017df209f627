"""The peers' side of the comparison: hand them the logs, and keep their training curves."""

import json
import math
import sys
import tempfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from statistics import fmean

import numpy as np

from torchope import Logs, TorchopeError
from torchope.features import transitions_of
from torchope.policies import Target
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.clocks import failure_of
from torchope.studies.benchmarks.peers.least_squares import fitted_q
from torchope.studies.store import Job, Record, Store, timed

PACKAGES = ("d3rlpy==2.8.1", "scope-rl==0.2.1")
# Steps of training, and steps between readings. FQE looks one step further ahead in every 100, so at gamma
# 0.9 it has seen all but 0.2% of the return by 6,000. SCOPE-RL's length is its default.
LENGTHS = {"d3rlpy": (6_000, 250), "scope-rl": (10_000, 500)}
# The obvious answer to confounding: the same training, with the proxies as more columns of the state.
GIVEN_PROXIES = "d3rlpy-proxies"


def curves(store: Store, case: Case, peer: str, seeds: int) -> list[Record]:
    jobs = _jobs(store, case, peer, seeds, LENGTHS[_package(peer)], peer)
    # Kept apart from our own runs, which go out of date whenever torchope changes.
    return store.alone([replace(job, name=f"peers/{job.name}") for job in jobs])


def solved(store: Store, case: Case, seeds: int) -> list[Record]:
    """Curves of one point: least squares, given the proxies."""
    return store.alone([case.job(_solve, seed, kind="least-squares") for seed in range(seeds)])


def retimed(store: Store, case: Case, peer: str, seeds: int, steps: int) -> float:
    """A curve may date from a busier hour, so the time that is judged is taken and kept beside our own."""
    records = store.alone(_jobs(store, case, peer, seeds, (steps, steps), f"{peer}-{steps}-steps"))
    return fmean(math.nan if "failure" in record else record["curve"][-1]["seconds"] for record in records)


def interpreter(folder: Path) -> Path:
    """The Python of a virtual environment for the peers, whose requirements clash with ours."""
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    ready = folder / "installed.txt"
    if ready.exists() and tuple(ready.read_text().split()) == PACKAGES:
        return python
    print(f"Installing {' and '.join(PACKAGES)} in {folder}.", file=sys.stderr, flush=True)
    install = (python, "-m", "pip", "install", "--quiet", "--no-compile")
    # Our own release of torch goes in first, so that both sides are timed on the same one.
    torch = f"torch=={version('torch').partition('+')[0]}"
    for command in ((sys.executable, "-m", "venv", folder), (*install, torch), (*install, *PACKAGES)):
        if cause := failure_of(*command):
            raise TorchopeError(f"Cannot install the peers: {cause}. They need pip and a package index.")
    ready.write_text("\n".join(PACKAGES))
    return python


def _jobs(store: Store, case: Case, peer: str, seeds: int, length: tuple[int, int], kind: str) -> list[Job]:
    environment = store.folder.resolve() / "peers-environment"
    return [case.job(_train, seed, peer, length, environment, kind=kind) for seed in range(seeds)]


def _train(case: Case, seed: int, peer: str, length: tuple[int, int], environment: Path) -> Record:
    logs, target = case.drawn(seed)
    return trained_peer(logs, target, case.settings["gamma"], peer, seed, length, environment)


def trained_peer(
    logs: Logs, target: Target, gamma: float, peer: str, seed: int, length: tuple[int, int], environment: Path
) -> Record:
    python, script = interpreter(environment), Path(__file__).with_name("script.py")
    with tempfile.TemporaryDirectory() as scratch:
        source, curve = Path(scratch, "logs.npz"), Path(scratch, "curve.json")
        np.savez(source, **arrays(logs, target, proxies=peer == GIVEN_PROXIES), gamma=gamma)
        if cause := failure_of(
            python, "-I", script, _package(peer), source, curve, seed, *length, cwd=scratch
        ):
            return {"failure": cause}
        points, ending = json.loads(curve.read_text()), ", given the proxies" * (peer == GIVEN_PROXIES)
    for point in points:
        point["estimates"] = {name + ending: value for name, value in point["estimates"].items()}
    return {"truth": target.truth, "curve": points}


def _solve(case: Case, seed: int) -> Record:
    logs, target = case.drawn(seed)
    given = arrays(logs, target, proxies=True)
    value, seconds = timed(fitted_q, given, case.world.horizon, case.settings["gamma"])
    point = {"steps": 0, "seconds": seconds, "estimates": {"least-squares FQE, given the proxies": value}}
    return {"truth": target.truth, "curve": [point]}


def _package(peer: str) -> str:
    return peer.removesuffix("-proxies")


def arrays(logs: Logs, target: Target, proxies: bool = False) -> dict:
    """Categories are one-hot. Measurements stay as they are, since the worlds' are of order 1."""
    data = transitions_of(logs)
    states, state = np.eye(len(data.states)) if data.discrete else data.states.numpy(), data.state.numpy()
    columns = [states[state], logs._rows.proxies[data.row.numpy()]] if proxies else [states[state]]
    return {
        "state": np.hstack(columns).astype(np.float32),
        "action": (data.action if data.dose is None else data.dose.float()).numpy(),
        "first": (data.position == 0).numpy(),
        "terminal": data.terminal.numpy(),
        "reward": data.reward.numpy().astype(np.float32),
        "policy": (target.probabilities if target.amounts is None else target.amounts)[state, 0],
    }
