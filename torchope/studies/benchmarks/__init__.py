"""The measurements behind the figures in the docs. Each suite sets what it measures beside a target."""

import json
import platform
from collections.abc import Callable, Collection, Sequence
from importlib.metadata import version
from pathlib import Path

from torchope import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.hardware import cores
from torchope.studies.benchmarks import (
    bounds,
    catalogues,
    control,
    doses,
    embeddings,
    followup,
    game,
    improving,
    panels,
    published,
    random_worlds,
    real,
    retired,
    scale,
    speed,
)
from torchope.studies.benchmarks.figures import Figure, as_json, as_markdown, as_text
from torchope.studies.benchmarks.peers import comparison as peers
from torchope.studies.store import Store, check_replaceable

SUITES: dict[str, Callable[..., list[Figure]]] = {
    "published": published.measure,
    "random": random_worlds.measure,
    "game": game.measure,
    "bounds": bounds.measure,
    "followup": followup.measure,
    "doses": doses.measure,
    "catalogues": catalogues.measure,
    "panels": panels.measure,
    "embeddings": embeddings.measure,
    "control": control.measure,
    "real": real.measure,
    "speed": speed.measure,
    "scale": scale.measure,
    "peers": peers.measure,
    "improve": improving.measure,
}
NAMES = (*SUITES, *retired.SUITES)
CASES: dict[str, Collection[str]] = {
    **retired.CASES,
    "published": published.CASES,
    "random": random_worlds.KINDS,
    "followup": followup.CASES,
    "panels": panels.CASES,
    "embeddings": embeddings.CASES,
    "control": control.CASES,
    "real": real.CASES,
    "peers": peers.CASES,
    "scale": scale.CASES,
    "improve": improving.CASES,
}


def run(
    suites: Sequence[str],
    out: Path,
    seeds: int | None = None,
    cases: Sequence[str] = (),
    kernel: bool = False,
) -> None:
    """Print each suite's table and save it in `out`. `seeds` takes the place of every count of seeds."""
    narrowed = {"cases": list(cases), "kernel": kernel} if cases or kernel else {}
    if narrowed:
        suites = _narrowed(suites, cases)
    for suite in suites:
        check_replaceable(out / f"{suite}.json", b'{\n  "suite": ', out / f"{suite}.md")
    machine = {
        "cores": cores(),
        "platform": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: version(package) for package in ("torch", "lightning")},
    }
    for suite in suites:
        print(f"{suite}" + (f", with seeds={seeds} in place of the full counts" if seeds else ""), flush=True)
        if kernel:
            print("with ratio=kernel in place of the game", flush=True)
        name, chosen = retired.successor(suite, cases)
        if name != suite:
            print(f"is now measured by suite={name}" + f" cases=[{','.join(chosen)}]" * bool(chosen))
        figures = SUITES[name](Store(out), seeds, *((chosen, kernel) if name in CASES else ()))
        document = {
            "suite": suite,
            "seeds": seeds,
            **narrowed,
            "machine": machine,
            "figures": as_json(figures),
        }
        write_atomically(out / f"{suite}.json", json.dumps(document, indent=2, allow_nan=False))
        write_atomically(out / f"{suite}.md", as_markdown(figures))
        print(as_text(figures), flush=True)
    print(f"The tables are in {out}. To measure afresh, delete {out / 'runs'} or a world's folder in it.")


def _narrowed(suites: Sequence[str], cases: Sequence[str]) -> list[str]:
    """The suites that hold any of `cases`."""
    if not set(suites) <= set(CASES):
        raise TorchopeError(f"cases and kernel are for the suites {', '.join(CASES)}. Choose only those.")
    offered = [name for suite in suites for name in CASES[suite]]
    for name in cases:
        if name not in offered:
            raise TorchopeError(f"There is no case called {name!r}. Choose from: {', '.join(offered)}.")
    return [suite for suite in suites if not cases or set(cases) & set(CASES[suite])]
