"""Trains d3rlpy's learners on one set of logs. It runs in the peers' environment, which has no torchope.

    python script.py LOGS.npz ACTIONS.json SEED STEPS

It writes each learner's action at each of the states in `asked`.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

# The defaults are for millions of steps on Atari, and would not update the target network once here.
QUICKER = {"learning_rate": 1e-3, "target_update_interval": 100, "batch_size": 100, "gamma": 0.9}


def main(source: str, destination: str, seed: str, steps: str) -> None:
    import d3rlpy

    torch.set_num_threads(1)
    logs = dict(np.load(source))
    cut = np.arange(len(logs["action"])) % logs["horizon"] == logs["horizon"] - 1
    dataset = d3rlpy.dataset.MDPDataset(
        logs["state"], logs["action"], logs["reward"], np.zeros(len(cut)), cut
    )
    configs = {
        "CQL": d3rlpy.algos.DiscreteCQLConfig(**QUICKER),
        "BCQ": d3rlpy.algos.DiscreteBCQConfig(**QUICKER),
        "behaviour cloning": d3rlpy.algos.DiscreteBCConfig(),
    }
    chosen = {}
    for name, config in configs.items():
        d3rlpy.seed(int(seed))
        learner = config.create(device="cpu")
        silent = d3rlpy.logging.NoopAdapterFactory()
        learner.fit(dataset, int(steps), int(steps), logger_adapter=silent, show_progress=False)
        chosen[name] = learner.predict(logs["asked"]).tolist()
    Path(destination).write_text(json.dumps(chosen))


if __name__ == "__main__":
    main(*sys.argv[1:])
