"""Measure rate and distortion from real files; the same as ``torch-rcc eval``."""

import sys

from torch_rcc.cli import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
