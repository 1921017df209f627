import pytest

from torchope import Logs


@pytest.fixture
def rows():
    """Actions are taken in states 3 and 7, and state 9 is only ever reached."""
    table = {
        "state": [3, 7, 3],
        "action": ["wait", "dosé", "dosé"],
        "reward": [0, 1, 2],
        "next_state": [7, 3, 9],
    }
    return Logs.read(table)._rows
