"""One small command against ``python -c "import torch"``, and how long the first one compiles.

python -m benchmarks.start_up PHOTO
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from PIL import Image

from benchmarks.common import best_seconds
from torch_rcc.evaluation.report import table


def python(*arguments: object, **environment: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *map(str, arguments)], env=os.environ | environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def main(photo: str, work: Path) -> None:
    Image.open(photo).convert("RGB").crop((0, 0, 256, 256)).save(work / "a.png")
    commands = {"compress": ("a.png", "a.rcc"), "decompress": ("a.rcc", "b.png")}
    rows = []
    for name, (source, target) in commands.items():
        line = ("-m", "torch_rcc", name, work / source, "-o", work / target, "--force")
        warm, bare = best_seconds(partial(python, *line), partial(python, "-c", "import torch"), repeats=4)
        first = python(*line, NUMBA_CACHE_DIR=str(work / name))
        rows.append([name, f"{warm:.2f}", f"{warm / bare:.2f}", f"{first - warm:.1f}"])
    print(table(["command", "seconds", "x import torch", "first run compiles, s"], rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1], Path(folder))
