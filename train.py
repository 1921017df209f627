"""`python train.py key=value ...` in a checkout is the installed `torchope train key=value ...`."""

import sys

from torchope.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
