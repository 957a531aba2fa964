"""Loads the package from this clone. An editable install puts this folder, and nothing else, on Python's path.

The usual ways both fail. With the clone's root on the path, its ``train.py`` and ``models`` would hide a user's own. An
import hook loses to any folder named ``torch_rcc``, such as the cache that earlier releases left in ``site-packages``.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

spec = spec_from_file_location(__name__, Path(__file__).parents[1] / "torch_rcc" / "__init__.py")
sys.modules[__name__] = module_from_spec(spec)
spec.loader.exec_module(sys.modules[__name__])
