"""How long calibration takes, and how fast the result codes beside the model that it came from.

python -m benchmarks.calibration CHECKPOINT PHOTOS TEST_PHOTOS [package.module:Class]

Every sixth test photo is timed.
"""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision.transforms.functional import to_tensor

import torch_rcc as rcc
from benchmarks.common import best_seconds
from torch_rcc.pictures.finding import find_files


@torch.no_grad()
def coding_seconds(models: list[Any], photo: Path) -> list[float]:
    """Return each model's time to encode, then each one's to decode."""
    x = to_tensor(Image.open(photo).convert("RGB"))[None]
    decoders = [partial(model.decompress, **model.compress(x)) for model in models]
    return best_seconds(*(partial(model.compress, x) for model in models), *decoders, repeats=2)


def main(checkpoint: str, photos: str, test_photos: str, architecture: str | None = None) -> None:
    stock: Any = rcc.load_model(checkpoint, channel="rounding", architecture=architecture)
    start, tuned = time.perf_counter(), rcc.calibrate(stock, photos, quiet=True)
    print(f"calibration: {time.perf_counter() - start:.0f} s on {torch.get_num_threads()} thread(s)")
    seconds = np.sum([coding_seconds([tuned, stock], path) for path in find_files(Path(test_photos))[::6]], axis=0)
    for name, (ours, theirs) in (
        ("encoding", seconds[:2]),
        ("decoding", seconds[2:]),
        ("both", seconds[:2] + seconds[2:]),
    ):
        print(f"{name}: {ours / theirs:.2f} x the stock model's time")


if __name__ == "__main__":
    main(*sys.argv[1:])
