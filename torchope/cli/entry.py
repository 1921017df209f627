"""From the words on a command line to an exit status."""

import atexit
import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torchope
from torchope.base.errors import TorchopeError
from torchope.cli.console import explain, patient_streams, say, suggestion, wants_traceback
from torchope.cli.shell import make_restartable

# Or the interpreter searches every library's objects for garbage as it exits.
atexit.register(gc.freeze)


@patient_streams()
def main(words: Sequence[str] | None = None) -> int:
    try:
        if words is None:
            make_restartable()
        with _seldom_collecting():
            _dispatch(list(sys.argv[1:] if words is None else words))
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if wants_traceback():
            raise
        return explain(error)
    return 0


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """The libraries load a million lasting objects. Searching those for garbage is a fifth of a short run."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] * 100, 2, 100)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _dispatch(words: list[str]) -> None:
    # Imported here, so that Ctrl-C during the imports is answered plainly too.
    from omegaconf import OmegaConf

    from torchope.cli import keys, usage

    if words[:1] == ["--version"]:
        return say(f"torchope {torchope.__version__}")
    if not words or words[0] in ("-h", "--help", "help"):
        return _dispatch([words[1], "--help"]) if words[1:] else say(usage.overview())
    if (command := words[0]) not in keys.COMMANDS:
        raise TorchopeError(
            f"There is no command {command!r}.{suggestion(command, keys.COMMANDS)} "
            f"The first word is one of: {', '.join(keys.COMMANDS)}."
        )
    if {"-h", "--help"} & set(words):
        return say(usage.of_command(command))

    from torchope.cli.arguments import parse
    from torchope.cli.commands import COMMANDS
    from torchope.cli.composition import compose
    from torchope.cli.sweeping import sweep

    request = parse(command, words[1:])
    if request.sweeping:
        return sweep(request)
    config = compose(command, request.overrides)
    if command == "reproduce" and config["out"] is None:
        # The same folder every time, so that running an experiment again resumes it.
        config["out"] = str(keys.OUTPUTS / "reproduce" / request.choices("experiment")[0])
    if request.showing:
        return say(OmegaConf.to_yaml(config).rstrip())
    COMMANDS[command](config)
