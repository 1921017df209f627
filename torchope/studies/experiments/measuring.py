"""One run: simulate logs, and estimate a policy's value from them."""

import time
from dataclasses import replace

import torch

import torchope
from torchope import Logs
from torchope.estimators.baselines.imputed import baselines, outcome_baselines
from torchope.estimators.paper import paper_path
from torchope.features import transitions_of
from torchope.latent import oracle_posterior
from torchope.policies import Target
from torchope.studies.experiments.bound import bound_terms
from torchope.studies.experiments.noise import noisy_posterior
from torchope.studies.experiments.plan import Run
from torchope.studies.store import Record
from torchope.worlds import TabularWorld


def measure(run: Run) -> Record:
    """The `estimates` by method, the `truth`, the CPU time, and whatever measures the planted fault."""
    start, world = time.process_time(), run.world()
    logs = world.simulate(run.seed)
    target = world.target(run.policy, logs)
    if run.kind == "neural":
        record = {"estimates": {"neural": torchope.fit(logs, seed=run.seed).evaluate(target).estimate}}
    else:
        record = _with_oracle(run, world, logs, target)
    return record | {"truth": target.truth, "cpu_seconds": time.process_time() - start}


def _with_oracle(run: Run, world: TabularWorld, logs: Logs, target: Target) -> Record:
    data, policy = transitions_of(logs), torch.as_tensor(target.probabilities)
    posterior = oracle_posterior(world.oracle(logs), data)
    record: Record = {}
    if run.kind == "noise":
        proxies = () if data.evidence.proxies is None else data.evidence.proxies[data.row].unbind(1)
        observed = [data.state, data.action, data.next_state, *proxies]
        blind, record["asd"] = noisy_posterior(posterior.blind, observed, run.level or 0.0, run.seed)
        posterior = replace(posterior, blind=blind)
    ratio, balance = paper_path(data, posterior, policy)
    if run.kind == "alpha" and (offered := world.offered(run.policy)):
        states, actions = world.indices(logs)
        rows = data.trajectory.numpy(), states[data.state.numpy()], actions[data.action.numpy()]
        fitted = posterior.blind.numpy(), ratio[data.state].numpy(), balance.weights.numpy()
        record |= bound_terms(world.tables, offered[1], *rows, *fitted)
    compared = baselines if run.kind == "baselines" else outcome_baselines
    # Another seed than the noise's, so that the draws of Û are independent of it.
    others = compared(data, posterior, policy, ratio, balance.weights, run.seed + 2**31)
    return record | {"estimates": {"paper": float((balance.weights * data.reward).mean()), **others}}
