"""Simulated worlds, whose true values are known. Importing them loads NumPy and nothing heavier."""

from dataclasses import fields
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.worlds.clinic.world import Clinic
from torchope.worlds.dose import Dose
from torchope.worlds.drift import Drift
from torchope.worlds.gridworld import GridWorld
from torchope.worlds.gym import Gym
from torchope.worlds.modelwin import ModelWin
from torchope.worlds.panel import Panel
from torchope.worlds.tables import Tables as Tables
from torchope.worlds.tabular import TabularWorld as TabularWorld
from torchope.worlds.ward import Ward
from torchope.worlds.world import Oracle, World

__all__ = [
    "Clinic",
    "Dose",
    "Drift",
    "GridWorld",
    "Gym",
    "ModelWin",
    "Oracle",
    "Panel",
    "Ward",
    "World",
    "make",
]

WORLDS: dict[str, type[World]] = {
    world.name: world for world in (ModelWin, GridWorld, Ward, Clinic, Drift, Dose, Panel, Gym)
}


def make(name: str, **settings: Any) -> World:
    if name not in WORLDS:
        raise TorchopeError(f"There is no world called {name!r}. Choose from {', '.join(WORLDS)}.")
    known = [field.name for field in fields(WORLDS[name])]
    for key in settings:
        if key not in known:
            raise TorchopeError(f"env={name} has no setting env.{key}. Its settings are {', '.join(known)}.")
    return WORLDS[name](**settings)
