"""From people's files to checked arrays. Nothing here imports torch, so `inspect` starts at once."""

from torchope._logs.logs import Column, Logs, Rows

__all__ = ["Column", "Logs", "Rows"]
