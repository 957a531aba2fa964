"""The models in the package. A released one is never changed or removed: users' files depend on it."""

from pathlib import Path

WEIGHTS_FOLDER = Path(__file__).parent / "weights"
DEFAULT_MODEL = "compact-v1"
FINGERPRINTS = {"4599c7d0": "compact-v1"}
