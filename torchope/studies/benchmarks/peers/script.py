"""Trains one peer on one set of logs. It runs in the peers' environment, which has no torchope.

    python script.py PEER LOGS.npz CURVE.json SEED STEPS EVERY

The curve holds the peer's estimates after every EVERY steps, with the CPU time that a run of that
length takes. Each library keeps its default settings, but for gamma.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch


class Curve:
    """Leaves the time of earlier readings out, since a run that stops here would not have taken them."""

    def __init__(self, every: int) -> None:
        self.every, self.points = every, list[dict[str, Any]]()
        self.start = time.process_time()

    def read(self, step: int, estimates: Callable[[], dict[str, float]]) -> None:
        if step == 0 or step % self.every:
            return
        before = time.process_time()
        values = {name: float(value) for name, value in estimates().items()}
        after = time.process_time()
        self.points.append({"steps": step, "seconds": after - self.start, "estimates": values})
        self.start += after - before


def fitted_q(logs: SimpleNamespace, seed: int, steps: int, every: int) -> Curve:
    import d3rlpy

    d3rlpy.seed(seed)
    curve, actions, measured = Curve(every), logs.policy.shape[1], logs.action.ndim > 1
    cut = np.roll(logs.first, -1) & ~logs.terminal
    space = d3rlpy.ActionSpace.CONTINUOUS if measured else d3rlpy.ActionSpace.DISCRETE
    dataset = d3rlpy.dataset.MDPDataset(
        logs.state, logs.action, logs.reward, logs.terminal, cut, action_space=space, action_size=actions
    )
    kind = d3rlpy.ope.FQE if measured else d3rlpy.ope.DiscreteFQE
    fqe = kind(_sampling_policy(logs, measured), d3rlpy.ope.FQEConfig(gamma=float(logs.gamma)))
    starts, policy = logs.state[logs.first], logs.policy[logs.first]

    def estimates() -> dict[str, float]:
        if measured:
            return {"d3rlpy FQE": fqe.predict_value(starts, policy.astype(np.float32)).mean()}
        values = [fqe.predict_value(starts, np.full(len(starts), action)) for action in range(actions)]
        return {"d3rlpy FQE": (np.stack(values, axis=1) * policy).sum(1).mean()}

    fqe.fit(
        dataset,
        n_steps=steps,
        n_steps_per_epoch=steps,
        logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
        show_progress=False,
        callback=lambda _fqe, _epoch, step: curve.read(step, estimates),
    )
    return curve


def _sampling_policy(logs: SimpleNamespace, measured: bool) -> Any:
    """FQE asks a policy for its best action. A random policy answers with a draw."""
    position = {state.tobytes(): row for row, state in enumerate(logs.state)}
    table = torch.as_tensor(logs.policy)

    def draw(states: torch.Tensor) -> torch.Tensor:
        # After an ending it is asked at a state of zeros, and the answer is not used.
        answers = table[[position.get(state.tobytes(), 0) for state in states.numpy()]]
        return answers.float() if measured else answers.multinomial(1).flatten()

    return SimpleNamespace(impl=SimpleNamespace(predict_best_action=draw))


def best_dice(logs: SimpleNamespace, seed: int, steps: int, every: int) -> Curve:
    from scope_rl.ope import weight_value_learning as learning
    from scope_rl.ope.weight_value_learning import function

    torch.manual_seed(seed)
    curve, count = Curve(every), itertools.count()
    shape = {"n_actions": logs.policy.shape[1], "state_dim": logs.state.shape[1], "device": "cpu"}
    dice = learning.DiscreteDiceStateActionWightValueLearning(
        function.DiscreteQFunction(**shape),
        function.DiscreteStateActionWeightFunction(**shape, enable_gradient_reversal=True),
        gamma=float(logs.gamma),
        device="cpu",
    )
    objective = dice._objective_function

    # fit() has no callback, and a second call would reset its optimisers.
    def watched(**batch: torch.Tensor) -> torch.Tensor:
        curve.read(next(count), lambda: _dice_estimates(dice, logs))
        return objective(**batch)

    dice._objective_function = watched
    dice.fit(logs.horizon, logs.state, logs.action, logs.reward, logs.policy, steps, steps, seed)
    curve.read(steps, lambda: _dice_estimates(dice, logs))
    return curve


def _dice_estimates(dice: Any, logs: SimpleNamespace) -> dict[str, float]:
    weight = dice.predict_weight(logs.state, logs.action).astype(float)
    q = dice.predict_q_function_for_all_actions(logs.state).astype(float)
    value = (q * logs.policy).sum(1)
    row = np.flatnonzero(np.arange(len(q)) % logs.horizon < logs.horizon - 1)
    surprise = logs.reward[row] + logs.gamma * value[row + 1] - q[row, logs.action[row]]
    correction = np.average(surprise, weights=weight[row]) / (1 - logs.gamma)
    return {
        "SCOPE-RL BestDICE, weighted": np.average(logs.reward, weights=weight) / (1 - logs.gamma),
        "SCOPE-RL BestDICE, doubly robust": value[:: logs.horizon].mean() + correction,
    }


def main(peer: str, source: str, destination: str, seed: str, steps: str, every: str) -> None:
    torch.set_num_threads(1)
    # The first optimiser of a process loads a second's worth of modules, which is not the peer's time.
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()
    logs = SimpleNamespace(**np.load(source))
    logs.horizon = len(logs.first) // int(logs.first.sum())
    curve = {"d3rlpy": fitted_q, "scope-rl": best_dice}[peer](logs, int(seed), int(steps), int(every))
    Path(destination).write_text(json.dumps(curve.points))


if __name__ == "__main__":
    main(*sys.argv[1:])
