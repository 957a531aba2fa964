import sys

from torch_rcc.cli import main

if __name__ == "__main__":
    sys.exit(main())
