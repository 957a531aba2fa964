"""The models in the package. A released one is never changed or removed: users' files depend on it."""

from pathlib import Path

WEIGHTS_FOLDER = Path(__file__).parent / "weights"
FIRST_MODEL = "compact-v1"  # always the default of load_model, since the strings of compress name no model
DEFAULT_MODEL = "compact-v2"  # the default for writing files
DEMO_MODEL = "base-v1"
FINGERPRINTS = {
    "6740d626": "base-v1",
    "768e3e29": "visual-v2",
    "1cde6a33": "compact-v2",
    "25575fb6": "visual-v1",
    "4599c7d0": "compact-v1",
}
