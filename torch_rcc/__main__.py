"""Run the command line as ``python -m torch_rcc``."""

from torch_rcc.cli import run

if __name__ == "__main__":
    run()
