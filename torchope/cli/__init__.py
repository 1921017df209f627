"""The `torchope` command: a client of the Python API, and the only part that knows Hydra."""

from torchope.cli.entry import main as main
