"""Tensors follow the accelerator, as far as a machine without one can tell.

A pretended device marks the memory that would be on it, and objects wherever CUDA would.
"""

import traceback

import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchope.base.runtime import Runtime

AWAY = torch.device("cpu", 1)
SHORT = ("env.trajectories=5", "latent.steps=3", "ratio.steps=3")
MAY_MIX = ("copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as")


def is_away(tensor):
    return getattr(tensor.untyped_storage(), "away", False)


def tensors_in(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


class Generator(torch.Generator):
    def __init__(self, device="cpu"):
        self.away = device == AWAY


class Pretence(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.faults, self.operations = set(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        inputs = tensors_in(args[0] if name == "__deepcopy__" else (args, kwargs))
        away = any(map(is_away, inputs))
        if function == torch.Tensor.device.__get__:
            return AWAY if away else torch.device("cpu")
        result = function(*args, **kwargs)
        if name in ("to", "cpu", "as_tensor", "new_tensor", "type_as") or kwargs.get("device") is not None:
            away = self.destination(name, args, kwargs, inputs)
            if any(result is tensor for tensor in inputs) and is_away(result) != away:
                result = result.clone()
        elif away and self.refused(name, args, inputs):
            self.blame(name)
        if away and kwargs.get("generator") is not None and not getattr(kwargs["generator"], "away", False):
            self.blame(f"{name} with a generator of the host's")
        self.operations += away
        if name not in MAY_MIX:
            for tensor in tensors_in(result):
                tensor.untyped_storage().away = away
        return result

    def destination(self, name, args, kwargs, inputs):
        named = [item for item in (*args, kwargs.get("device")) if isinstance(item, torch.device | str)]
        if named or name == "cpu":
            return AWAY in named
        return bool(inputs) and is_away(inputs[0 if name == "new_tensor" else -1])

    def refused(self, name, args, inputs):
        if name in ("__getitem__", "__setitem__") and is_away(inputs[0]):
            # Indices may be on the host. Values may too, unless they go to places that a tensor names.
            scattered = name == "__setitem__" and tensors_in(args[1])
            return bool(scattered) and any(
                value.dim() and not is_away(value) for value in tensors_in(args[2])
            )
        left_behind = any(tensor.dim() and not is_away(tensor) for tensor in inputs)
        return name in ("numpy", "__array__") or (left_behind and name not in MAY_MIX)

    def blame(self, name):
        frame = [frame for frame in traceback.extract_stack()[:-2] if "site-packages" not in frame.filename][
            -1
        ]
        self.faults.add(f"{name} at {frame.filename}:{frame.lineno}")

    def check(self):
        assert self.operations > 500
        assert not self.faults, "\n".join(sorted(self.faults))


@pytest.fixture
def pretence(monkeypatch):
    monkeypatch.setattr(Runtime, "device", AWAY)
    monkeypatch.setattr(torch, "Generator", Generator)
    monkeypatch.setattr(SingleDeviceStrategy, "root_device", property(lambda _: AWAY, lambda *_: None))
    # A few steps of training take every path that more would.
    for steps in ("values.neural.trial.LEAST_STEPS", "values.neural.trial.MOST_STEPS"):
        monkeypatch.setattr(f"torchope.estimators.{steps}", 3)
    monkeypatch.setattr("torchope.improvement.network.STEPS", 3)
    return Pretence()


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: x.exp().numpy(),
        lambda x: torch.ones(2)[x.long()],
        lambda x: x.__setitem__(x.long(), torch.ones(2)),
    ],
)
def test_the_pretence_objects_to_a_tensor_left_behind(mistake):
    with Pretence() as pretence:
        x = torch.ones(2).to(AWAY)
        (x + torch.ones(2, device=x.device) * torch.tensor(2.0)).cpu().numpy()
        assert not pretence.faults
        mistake(x)
    assert len(pretence.faults) == 1


@pytest.mark.parametrize(
    "words",
    [
        "env=gridworld baselines=true weights=simplex",
        "env=ward env.proxies=0 env.discharge=0.2 objective=episode",
        "env=ward latent=oracle ratio=kernel ratio.moment=stationary",
        "env=drift policy=push objective=discounted weights=simplex",
        "env=drift policy=push env.confounder=continuous latent.kind=continuous",
        "env=clinic env.labeled=0.3 latent.lasts=true latent.follows_action=true latent.proxies_sway=true",
        "env=drift policy=push latent.lasts=trait latent.levels=2",
        "env=ward latent=oracle objective=horizon horizon=5 sensitivity.strength=2",
        "env=drift policy=push latent=none values=neural sensitivity.strength=2",
        "env=dose env.horizon=40 latent.levels=2 sensitivity.strength=2",
    ],
)
def test_no_tensor_is_left_on_the_host(command, pretence, words):
    with pretence:
        command("train", *words.split(), *SHORT, "out=run").succeeded()
        command("evaluate", "checkpoint=run", "ratio=kernel").succeeded()
    pretence.check()


@pytest.mark.parametrize(
    ("world", "words"),
    [
        ("env=ward", "latent.levels=2 latent.lasts=true sensitivity.strength=2"),
        ("env=clinic env.labeled=0.3", "objective=horizon horizon=3"),
        ("env=drift", "latent.levels=2 values=neural"),
        ("env=dose", "latent=none objective=discounted"),
    ],
)
def test_improve_leaves_no_tensor_on_the_host(command, pretence, world, words):
    # From a file, so that no time goes on simulating true values.
    command("simulate", *world.split(), "env.trajectories=6", "env.horizon=40", "out=.").succeeded()
    with pretence:
        short = ("latent.steps=3", "ratio=kernel", "improve.leaves=2")
        command("improve", "env.path=logs.csv", *words.split(), *short).succeeded()
    pretence.check()
