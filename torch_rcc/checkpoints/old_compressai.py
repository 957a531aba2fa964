"""Advice for code that was written for an older CompressAI, and imports what has since moved."""

import re
import sys
import traceback
from importlib import import_module

_RENAMED = {"ste_round": "quantize_ste"}
_PACKAGES = ("ans", "entropy_models", "layers", "models", "ops", "latent_codecs", "losses", "datasets", "zoo")


def advice_on(error: BaseException) -> str:
    """Return a sentence on where each missing name is now, or nothing if ``error`` is not about CompressAI."""
    if not isinstance(error, ImportError | AttributeError) or "compressai" not in str(error):
        return ""
    if isinstance(error, ModuleNotFoundError):  # it names the module alone, and the line has what was wanted of it
        line = traceback.extract_tb(error.__traceback__)[-1].line or ""
        names = re.findall(r"(?<!as )\b\w+", line.partition(" import ")[2].partition("#")[0])
        names = [name for name in names if name != "as"]
        if not names and "priors" in str(error):
            names = ["CompressionModel"]
    else:
        names = re.findall(r"(?:name|attribute) '(\w+)'", str(error))
    places = "; ".join(map(_place_of, names))
    return f". This code was written for another CompressAI{f': {places}' if places else ''}"


def _place_of(name: str) -> str:
    new = _RENAMED.get(name, name)
    for package in _PACKAGES:
        import_module(f"compressai.{package}")
    homes = [home for home, module in sys.modules.items() if home.startswith("compressai.") and new in vars(module)]
    if not homes:
        return f"{name} is not part of this one, so copy it from the code's own CompressAI"
    owner = getattr(vars(sys.modules[homes[0]])[new], "__module__", "")
    home = min(homes, key=lambda each: (not owner.startswith(each), len(each)))
    imported = name if new == name else f"{new} as {name}"
    return f"for {name}, write `from {home} import {imported}`"
