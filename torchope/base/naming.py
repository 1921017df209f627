"""The command's keys, and what Python calls them. Messages name the keys."""

import re

# Each key's field in Settings, which is also its argument in Python.
FIT = {
    "seed": "seed",
    "history": "history",
    "latent": "latent",
    "latent.outcome_proxies": "outcome_proxies",
    "latent.action_proxies": "action_proxies",
    "latent.kind": "kind",
    "latent.levels": "levels",
    "latent.lasts": "lasts",
    "latent.follows_state": "follows_state",
    "latent.follows_action": "follows_action",
    "latent.proxies_read_state": "proxies_read_state",
    "latent.proxies_sway": "proxies_sway",
    "latent.proxies_share_errors": "proxies_share_errors",
    "latent.proxies_copied": "proxies_copied",
    "latent.reward_follows_move": "reward_follows_move",
    "latent.steps": "latent_steps",
}
EVALUATION = {
    "objective": "objective",
    "gamma": "gamma",
    "horizon": "horizon",
    "prefer": "prefer",
    "by": "by",
    "ratio": "ratio",
    "ratio.moment": "moment",
    "ratio.steps": "ratio_steps",
    "values": "values",
    "weights": "weights",
    "baselines": "baselines",
    "sensitivity.strength": "strength",
}
SETTINGS = FIT | EVALUATION
# The options of Logs.read, besides its columns.
READING = ("categories", "measurements", "actions")

_IN_PYTHON = {
    **{re.escape(key): f"{field}=..." for key, field in SETTINGS.items() if key != field},
    **{rf"env\.{option}": f"Logs.read({option}=...)" for option in READING},
    r"env\.columns\.(\w+)": r"Logs.read(columns={'\1': ...})",
    r"improve\.(\w+)": r"improve(\1=...)",
    r"trainer\.(\w+)": r"trainer={'\1': ...}",
}


def python_note(text: str) -> str | None:
    """A sentence on how to write, in Python, the keys that a message names."""
    spellings = {
        found[0]: found.expand(spelling)
        for key, spelling in _IN_PYTHON.items()
        for found in re.finditer(rf"(?<![\w./]){key}\b", text)
    }
    pairs = [f"{key} is {spelling}" for key, spelling in spellings.items()]
    return f"In Python, {' and '.join(pairs)}" if pairs else None


def with_python_note(text: str, separator: str) -> str:
    note = python_note(text)
    return f"{text}{separator}({note})" if note else text
