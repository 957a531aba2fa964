"""The search kernels against a NumPy loop over the paper's pseudocode, on a sample of the same chunks.

python -m benchmarks.plain_loop [LATENTS.npz]
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.common import best_seconds
from benchmarks.latents import load_latents
from torch_rcc.coding.arithmetic.kernels import Floats
from torch_rcc.coding.entropy.ans import AnsWriter
from torch_rcc.coding.format.chunked import CELL_KL_BITS, CELL_WIDTH
from torch_rcc.coding.methods.chunked.chunks import write_plan
from torch_rcc.coding.methods.chunked.search import search_dithers, search_normal
from torch_rcc.coding.methods.orc import OUTLIER_SIGMAS
from torch_rcc.coding.settings import Settings
from torch_rcc.evaluation.report import table

CHUNKS = 20
KEY = np.uint64(1)


def pseudocode(log_ratio: Callable[[np.random.Generator], float], count: int, log_w_min: float) -> int:
    """One candidate at a time. ``log_ratio`` draws one, and returns log(p / q) there."""
    random, time, best_score, best_index = np.random.default_rng(0), 0.0, np.inf, 0
    for n in range(1, count + 1):
        time += count / (count - n + 1) * random.exponential()
        score = np.log(time) + log_ratio(random)
        if score < best_score:
            best_score, best_index = score, n
        if best_score <= np.log(time) + log_w_min:
            break
    return best_index


def plain_orc(y: Floats, scales: Floats, count: int) -> int:
    sigmas = np.hypot(1, scales)

    def log_ratio(random: np.random.Generator) -> float:
        u = random.normal(size=len(y))
        return float(np.sum((sigmas * u - y) ** 2 - u**2) / 2)

    return pseudocode(log_ratio, count, -np.sum(y**2 / (2 * scales**2)))


def plain_hybrid(y: Floats, count: int) -> int:
    def log_ratio(random: np.random.Generator) -> float:
        u = random.random(len(y))
        return float(np.sum((CELL_WIDTH * (np.rint(y / CELL_WIDTH - u) + u) - y) ** 2) / 2)

    return pseudocode(log_ratio, count, 0.0)


def main(paths: list[str]) -> None:
    settings, (y, scales) = Settings(), (array.ravel() for array in load_latents(paths)[0])
    y, scales = y[np.argsort(scales)], np.sort(scales)
    variances = 1 + scales**2
    expected = np.log2(variances) / 2
    kl = expected + ((1 + y**2) / variances - 1) / np.log(4)
    plan = write_plan(AnsWriter(), kl, y**2 > OUTLIER_SIGMAS**2 * variances, expected, settings)
    picked = np.random.default_rng(0).choice(len(plan.bounds) - 1, CHUNKS, replace=False)
    chunks = [plan.members[plan.bounds[c] : plan.bounds[c + 1]] for c in picked]
    counts, members = plan.candidate_counts(kl, settings)[picked], np.concatenate(chunks)
    bounds = np.cumsum([0, *map(len, chunks)])
    orc = best_seconds(
        lambda: [plain_orc(y[chunk], scales[chunk], count) for chunk, count in zip(chunks, counts, strict=True)],
        lambda: search_normal(
            (np.sqrt(variances[members]) * y[members]), scales[members] ** 2 / 2, bounds, counts, KEY
        ),
        repeats=1,
    )
    size, count = int(settings.chunk_bits / CELL_KL_BITS), 2 ** (settings.chunk_bits + settings.extra_bits)
    wide = y[-CHUNKS * size :]
    grid = (np.full(len(wide), CELL_WIDTH**2 / 2), size * np.arange(CHUNKS + 1), np.full(CHUNKS, count), KEY)
    hybrid = best_seconds(
        lambda: [plain_hybrid(chunk, count) for chunk in wide.reshape(CHUNKS, size)],
        lambda: search_dithers(wide / CELL_WIDTH, *grid),
        repeats=1,
    )
    rows = [
        [name, f"{1e3 * plain / CHUNKS:.1f}", f"{1e3 * fast / CHUNKS:.3f}", f"{plain / fast:,.0f}"]
        for name, (plain, fast) in (("orc", orc), ("hybrid", hybrid))
    ]
    print(table(["method", "loop, ms per chunk", "kernel, ms per chunk", "ratio"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
