"""What the command says, and how it fails."""

import io
import os
import signal
import sys
from collections.abc import Collection, Iterable
from difflib import get_close_matches

from torchope.base.errors import TorchopeError, memory_advice
from torchope.base.launch import is_first_process

# Set by the first process of a run, and so inherited by the ranks that it starts.
FOLDER_VARIABLE = "TORCHOPE_RUN_FOLDER"


def say(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # A reader such as `head` has left, which is no reason to lose the run.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_once(text: str) -> None:
    """For what every process of a run would say."""
    if is_first_process():
        say(text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, with a space before it; empty if none is near."""
    near = get_close_matches(word.lower(), list(choices), n=1, cutoff=0.7)
    return f" Did you mean {near[0]}?" if near else ""


def chosen(key: str, name: str, offered: Collection[str]) -> str:
    if name not in offered:
        raise TorchopeError(
            f"There is no {key}={name}.{suggestion(name, offered)} Choose one of: {', '.join(offered)}."
        )
    return name


def wants_traceback() -> bool:
    return "1" in (os.environ.get("TORCHOPE_TRACEBACK"), os.environ.get("HYDRA_FULL_ERROR"))


def explain(error: BaseException) -> int:
    """Print one plain message, and return the exit status."""
    # A rank that the first process started meets the same mistakes, and would only repeat them.
    follower = not is_first_process() and FOLDER_VARIABLE in os.environ
    if not follower or (isinstance(error, Exception) and not isinstance(error, TorchopeError)):
        print(f"torchope: {message(error)}", file=sys.stderr)
    return 1 if isinstance(error, Exception) else 128 + signal.SIGINT


def message(error: BaseException) -> str:
    if isinstance(error, TorchopeError):
        return str(error)
    # Lightning turns Ctrl-C and SIGTERM into SystemExit.
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "Interrupted. Run the same command again to carry on."
    if advice := memory_advice(error):
        return advice
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path and its permissions."
    cause = " ".join(str(error).split())[:400].rstrip(".")
    return (
        f"Stopped on an unexpected {type(error).__name__}: {cause}. "
        "To see where, run it again with TORCHOPE_TRACEBACK=1."
    )
