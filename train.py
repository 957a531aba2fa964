"""Train a codec; the same as ``torch-rcc train``."""

import sys

from torch_rcc.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
