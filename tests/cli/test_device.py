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
MAY_MIX = ("copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as")


def is_away(tensor):
    return getattr(tensor.untyped_storage(), "away", False)


def tensors_in(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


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
        elif away and self.refused(name, inputs):
            self.blame(name)
        if away and kwargs.get("generator") is not None:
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

    def refused(self, name, inputs):
        if name in ("__getitem__", "__setitem__") and is_away(inputs[0]):
            return False
        left_behind = any(tensor.dim() and not is_away(tensor) for tensor in inputs)
        return name in ("numpy", "__array__") or (left_behind and name not in MAY_MIX)

    def blame(self, name):
        frame = [frame for frame in traceback.extract_stack()[:-2] if "site-packages" not in frame.filename][
            -1
        ]
        self.faults.add(f"{name} at {frame.filename}:{frame.lineno}")


@pytest.mark.parametrize(
    "mistake", [lambda x: x + torch.ones(2), lambda x: x.exp().numpy(), lambda x: torch.ones(2)[x.long()]]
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
    ],
)
def test_no_tensor_is_left_on_the_host(command, monkeypatch, words):
    monkeypatch.setattr(Runtime, "device", AWAY)
    monkeypatch.setattr(SingleDeviceStrategy, "root_device", property(lambda _: AWAY, lambda *_: None))
    short = ("env.trajectories=5", "latent.steps=3", "ratio.steps=3")
    with Pretence() as pretence:
        command("train", *words.split(), *short, "out=run").succeeded()
        command("evaluate", "checkpoint=run", "ratio=kernel").succeeded()
    assert pretence.operations > 500
    assert not pretence.faults, "\n".join(sorted(pretence.faults))
