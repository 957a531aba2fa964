"""Refusing combinations of libraries that are known to compute wrong results."""

import sys


def check_numpy() -> None:
    """Raise ``ImportError`` if this NumPy is too old for this Python."""
    if sys.version_info < (3, 14):
        return
    import numpy  # only here, since the command line starts without it

    if tuple(map(int, numpy.__version__.split(".")[:2])) < (2, 3):
        raise ImportError(
            f"torch_rcc cannot run with NumPy {numpy.__version__} on Python 3.14 or later: that pair overwrites arrays "
            "which are still in use (NumPy issue 28681), so files would be wrong. Use Python 3.13, or upgrade with "
            'pip install --no-deps "numpy>=2.3"'
        )
