import numpy as np
import pytest

import torchope


@pytest.fixture(scope="session")
def table():
    """Logs whose posterior is given, so that a fit trains nothing."""
    random = np.random.default_rng(0)
    state, action, level = random.integers(2, size=(3, 400))
    columns = {"state": state, "action": action, "reward": action - level + random.normal(size=400)}
    return columns | {"posterior_low": 1 - level, "posterior_high": level}


@pytest.fixture(scope="session")
def model(table):
    return torchope.fit(table, latent="given", ratio="kernel")


@pytest.fixture(scope="session")
def comparison(model):
    """The second policy takes an action that was never logged, and so carries a warning."""
    unheard = {"state": [0, 1], "action": [0, 2]}
    return model.compare({"even": np.full((2, 2), 0.5), "unheard": unheard})
