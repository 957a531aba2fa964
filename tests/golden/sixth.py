"""What the golden files of ``base-v1`` and ``visual-v2`` hold.

``python -m tests.golden.sixth FOLDER`` writes a set of them. A released set is never written again.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

import torch_rcc as rcc
from tests.helpers import meshed, never_lossless, scene

RELEASED = Path(__file__).parent / "v6"
MODELS = ("base-v1", "visual-v2")


def cases():
    """Return the picture and the quality of each file."""
    page = Image.new("RGB", (96, 32), "white")
    page.paste(scene(30, 20), (4, 4))
    return {"scene": (scene(60, 30), 3.5), "flat": (page, 1), "mesh": (meshed(scene(32, 32)), 9)}


def decode_all(folder):
    found = {}
    for model in MODELS:
        codec = rcc.ImageCodec.pretrained(model)
        found |= {path.name: np.asarray(codec.decode(path.read_bytes())) for path in folder.glob(f"{model}.*.rcc")}
    return found


@never_lossless()
def write(folder):
    """Write files, and what they decode to on this machine."""
    folder.mkdir(exist_ok=True)
    for model in MODELS:
        codec = rcc.ImageCodec.pretrained(model)
        for name, (image, quality) in cases().items():
            with mock.patch("torch_rcc.codecs.image.qualities.is_tiny", return_value=False):  # one encoding is enough
                (folder / f"{model}.{name}.rcc").write_bytes(codec.encode(image, quality))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
