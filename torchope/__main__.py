"""`python -m torchope` is the `torchope` command."""

import sys

from torchope.cli import main

if __name__ == "__main__":
    sys.exit(main())
