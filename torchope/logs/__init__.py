"""From people's files to checked arrays. Nothing here imports torch, so `inspect` starts at once."""

from torchope.logs.logs import Logs

__all__ = ["Logs"]
