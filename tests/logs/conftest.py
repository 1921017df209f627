import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from torchope.results import Caution


@pytest.fixture
def frame():
    """Two short stays, of which the first ends."""
    return pd.DataFrame(
        {
            "trajectory": [1, 1, 1, 2, 2],
            "step": [0, 1, 2, 0, 1],
            "state": ["fièvre", "calm", "calm", "calm", "fièvre"],
            "action": [10, 0, 5, 0, 10],
            "reward": [-1.5, 0.25, 1234.5, 0.0, -2.0],
            "terminal": [0, 0, 1, 0, 0],
            "proxy": [0.5, -0.25, np.nan, 1.5, 2.0],
        }
    )


@pytest.fixture
def assert_same():
    def check(logs, expected):
        for field in fields(logs._rows):
            found, wanted = getattr(logs._rows, field.name), getattr(expected._rows, field.name)
            np.testing.assert_equal(found, wanted, err_msg=field.name)

    return check


@pytest.fixture
def doubts():
    """The warnings in the summary of some logs."""
    line = re.compile(r"(?m)^  - Warning \((\w+)\): (.*)$")
    return lambda logs: tuple(Caution(*parts) for parts in line.findall(str(logs)))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="logs.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
