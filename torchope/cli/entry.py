"""From the words on a command line to an exit status."""

import sys
from collections.abc import Sequence

from torchope.cli.console import explain, say, wants_traceback


def main(words: Sequence[str] | None = None) -> int:
    try:
        _dispatch(list(sys.argv[1:] if words is None else words))
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if wants_traceback():
            raise
        return explain(error)
    return 0


def _dispatch(words: list[str]) -> None:
    # Imported here, so that Ctrl-C during the imports is answered plainly too.
    from torchope.cli import usage

    if not words or words[0] in ("-h", "--help", "help"):
        return say(usage.of_command(usage.command_named(words[1])) if words[1:] else usage.overview())
    if words[0] == "--version":
        return say(usage.version())
    command = usage.command_named(words[0])
    if {"-h", "--help"} & set(words):
        return say(usage.of_command(command))

    from torchope.cli.arguments import parse
    from torchope.cli.commands import COMMANDS
    from torchope.cli.composition import as_yaml, compose
    from torchope.cli.sweeping import sweep

    request = parse(command, words[1:])
    if request.sweeping:
        sweep(request)
    elif request.showing:
        say(as_yaml(compose(command, request.overrides)).rstrip())
    else:
        COMMANDS[command](compose(command, request.overrides))
