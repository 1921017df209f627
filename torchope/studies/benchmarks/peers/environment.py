"""A virtual environment for the peers, whose requirements clash with ours."""

import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from torchope.base.errors import TorchopeError

PACKAGES = ("d3rlpy==2.8.1", "scope-rl==0.2.1")


def interpreter(folder: Path) -> Path:
    """The environment's Python, after installing the peers if that has not been done."""
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    ready = folder / "installed.txt"
    if ready.exists() and tuple(ready.read_text().split()) == PACKAGES:
        return python
    print(f"Installing {' and '.join(PACKAGES)} in {folder}.", file=sys.stderr, flush=True)
    _call(sys.executable, "-m", "venv", folder)
    # Our own release of torch goes in first, so that both sides are timed on the same one.
    for packages in ([f"torch=={version('torch').partition('+')[0]}"], PACKAGES):
        _call(python, "-m", "pip", "install", "--quiet", "--no-compile", *packages)
    ready.write_text("\n".join(PACKAGES))
    return python


def _call(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = ((done.stderr or done.stdout).strip().splitlines() or ["no message"])[-1]
        raise TorchopeError(
            f"Cannot install the peers: {cause.rstrip('.')}. suite=peers needs venv, pip and a package index."
        )
