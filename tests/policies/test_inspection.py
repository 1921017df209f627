import numpy as np
import pytest

from torchope import Logs, TorchopeError
from torchope.policies.inspection import inspect

SIZE = 2000


def report(policies=(), **changes):
    random = np.random.default_rng(0)
    names = ("state", "action", "reward", "proxy_1", "proxy_2")
    healthy = {name: random.integers(3, size=SIZE) for name in names}
    table = {name: values for name, values in (healthy | changes).items() if values is not None}
    return " ".join(inspect(Logs.read(table), policies).split())


def test_healthy_logs_raise_no_finding():
    assert report().endswith("Nothing looks wrong.")


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"proxy_1": None, "proxy_2": None}, "No proxy and no labels"),
        ({"episode": np.arange(SIZE) // 10}, "An ignored column may have a role"),
        ({"proxy_1": None}, "One proxy and no labels"),
        ({"proxy_1": None, "confounder": [0, 1] + [None] * (SIZE - 2)}, "only 2 rows"),
        ({"proxy_1": [1] * SIZE}, "proxy_1 never changes"),
        ({"proxy_1": np.arange(SIZE) // 10 % 2}, "correlation 0.80"),
        ({"action": [1] * SIZE}, "Only one action"),
        ({"action": ["wait"] * (SIZE - 1) + ["wiat"]}, "fewer than 5 times: wiat"),
        ({"reward": [1] * SIZE}, "reward never changes"),
        ({"state": np.arange(SIZE) % 700}, "states seen fewer than 5 times"),
        ({"state": np.arange(SIZE) % 50}, "env.measurements=state"),
        ({"trajectory": np.arange(SIZE)}, "Only 0 of the 2,000 rows"),
        ({"terminal": np.arange(SIZE) % 10 == 9}, "objective=episode"),
        ({"posterior_a": [1] * SIZE, "posterior_b": [0] * SIZE}, "latent=given"),
    ],
)
def test_a_planted_fault_is_found(changes, finding):
    assert finding in report(**changes)


def test_a_policy_is_checked_against_what_was_tried():
    # State 0 only ever sees action 0, and state 1 sees both.
    logs = {"state": np.arange(SIZE) % 2, "action": np.arange(SIZE) % 4 == 1}
    assert "25.0% of its choices" in report([np.full((2, 2), 0.5)], **logs)
    assert "never logged" not in report([np.eye(2)], **logs)
    with pytest.raises(TorchopeError, match="must sum to 1"):
        report([np.ones((2, 2))], **logs)
