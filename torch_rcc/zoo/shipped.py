"""The models in the package. A released one is never changed or removed: users' files depend on it."""

from pathlib import Path

WEIGHTS_FOLDER = Path(__file__).parent / "weights"
FIRST_MODEL = "compact-v1"  # the default of load_model for good: its raw strings name no model
NEWEST_MODEL = "compact-v2"  # which writes files
FINGERPRINTS = {"4599c7d0": "compact-v1", "1cde6a33": "compact-v2"}
