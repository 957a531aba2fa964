"""Size against the bits in a pass, the time that many passes take, and what a packet and a thumbnail cost.

python -m benchmarks.passes [PHOTOS | LATENTS.npz] [--thumbnails PHOTOS]
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy import optimize, stats
from torch import Tensor

import torch_rcc as rcc
from benchmarks.common import FIGURES, best_seconds
from benchmarks.latents import kl_bits, load_latents
from torch_rcc.codecs.image.container import Container
from torch_rcc.evaluation.plots import png_bytes
from torch_rcc.evaluation.report import table
from torch_rcc.pictures.finding import find_files
from torch_rcc.zoo.shipped import FINGERPRINTS

BITS = (8, 16, 32, 100, 300, 1000, 10_000)
STEP_ELEMENTS, LEAST_BITS, LEAST_PASSES = 3072, 20_000, 8
CONTEXT_PASSES, THUMBNAIL_SIDE = 141, 64


class Message(NamedTuple):
    """The passes of one string, and their KL under the true law of ``y``."""

    ys: Sequence[Tensor]
    scales: Sequence[Tensor]
    kl_bits: float


def cut(y: np.ndarray, scales: np.ndarray, passes: int) -> Message:
    return Message(
        *(torch.from_numpy(each).reshape(1, -1).chunk(passes, 1) for each in (y, scales)), kl_bits(y, scales)
    )


def normal(scales: np.ndarray, bits: int) -> Message:
    """Return passes of a normal signal, each with these scales and about so many bits."""
    scales = np.tile(scales, passes := max(LEAST_BITS // bits, LEAST_PASSES))
    return cut(scales * np.random.default_rng(bits).normal(size=len(scales)), scales, passes)


def weak_steps(bits: int, is_told: bool = True) -> Message:
    count = max(STEP_ELEMENTS, 30 * bits)
    message = normal(np.full(count, (2 ** (2 * bits / count) - 1) ** 0.5), bits)
    return message._replace(scales=[each * is_told for each in message.scales])


def send(method: str, message: Message, in_packets: bool = False) -> tuple[bytes, Tensor]:
    sender, packets, samples = rcc.GaussianChannel(method=method).sender(), [], []
    for y, scales in zip(message.ys, message.scales, strict=True):
        samples.append(sender.send(y, scales))
        packets += sender.flush() if in_packets else []
    return b"".join(packets + sender.finish()), torch.cat(samples, 1)


def receive(string: bytes, message: Message) -> None:
    receiver = rcc.GaussianChannel().receiver([string])
    for scales in message.scales:
        receiver.receive(scales)
    receiver.finish()


class Point(NamedTuple):
    size: float
    slope: float
    variance: float


def measure(method: str, message: Message) -> Point:
    (string, z), y = send(method, message), torch.cat(list(message.ys), 1)
    return Point(8 * len(string) / message.kl_bits, float((z * y).sum() / (y * y).sum()), float((z - y).var()))


def limit(bits: int) -> float:
    """Return the least bits / KL at which the best of independent candidates has a weak signal's whole slope."""
    reach = (2 * bits * np.log(2)) ** 0.5  # the mean that the largest of so many standard normals must have
    x = np.linspace(reach - 6, reach + 8, 4001)

    def mean_of_largest(log_count: float) -> float:
        log_rates = np.where(x > 8, stats.norm.logsf(x), np.log(-stats.norm.logcdf(x.clip(max=8))))
        return float(x[-1] - np.exp(-np.exp((log_count + log_rates).clip(max=50))).sum() * (x[1] - x[0]))

    nats = bits * np.log(2)
    return optimize.brentq(lambda log_count: mean_of_largest(log_count) - reach, nats, nats + 20) / nats


def chart(curves: dict[tuple[str, str], list[Point]]) -> bytes:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes, signals = figure.subplots(), list(dict.fromkeys(signal for signal, _ in curves))
    for (signal, method), points in curves.items():
        style = f"{'o-' if method == 'trellis' else 'x:'}C{signals.index(signal)}"
        axes.plot(BITS, [point.size for point in points], style, label=f"{method}, {signal}", markersize=4)
    axes.plot(BITS, [limit(bits) for bits in BITS], "k--", label="the limit for weak signals")
    axes.set(xscale="log", xlabel="KL of a pass, in bits", ylabel="bits written / KL", ylim=(1, 1.8))
    axes.set_xticks(BITS, [f"{bits:,}" for bits in BITS])
    axes.grid(alpha=0.3)
    axes.legend(ncols=2, fontsize=8)
    return png_bytes(figure)


def sizes(y: np.ndarray, scales: np.ndarray) -> None:
    signals = {
        "image latents": lambda bits: cut(y, scales, round(kl_bits(y, scales) / bits)),
        "weak signals": weak_steps,
        "weak, scales of 0": partial(weak_steps, is_told=False),
        "strong frames": lambda bits: normal(np.linspace(1, 5, round(bits / 1.57)), bits),
    }
    pairs = [(signal, "trellis") for signal in signals] + [
        (signal, "hybrid") for signal in signals if "0" not in signal
    ]
    curves = {(signal, method): [measure(method, signals[signal](bits)) for bits in BITS] for signal, method in pairs}
    (FIGURES / "passes.png").write_bytes(chart(curves))
    for field in Point._fields:
        rows = [
            [", ".join(name), *(f"{getattr(each, field):.3f}" for each in points)] for name, points in curves.items()
        ]
        print(table([field, *map(str, BITS)], rows), end="\n\n")
    print("the limit:", *(f"{limit(bits):.3f}" for bits in BITS))


def times(y: np.ndarray, scales: np.ndarray) -> None:
    messages = [cut(y, scales, passes) for passes in (CONTEXT_PASSES, 1)]
    encoders = [partial(send, "trellis", message) for message in messages]
    decoders = [partial(receive, send("trellis", message)[0], message) for message in messages]
    many, one, many_back, one_back = best_seconds(*encoders, *decoders)
    print(
        f"{CONTEXT_PASSES} passes take {many / one:.2f} x one pass's time, and {many_back / one_back:.2f} x to decode"
    )
    steps = weak_steps(64)
    flushed, whole = (len(send("trellis", steps, in_packets)[0]) for in_packets in (True, False))
    print(f"a packet adds {8 * (flushed - whole) / len(steps.ys):.1f} bits")


def thumbnails(folder: Path) -> None:
    """Print the mean bytes and PSNR of each shipped model's files, for the photos scaled down to small squares."""
    photos = [
        Image.open(path).convert("RGB").resize((THUMBNAIL_SIDE,) * 2, Image.LANCZOS) for path in find_files(folder)
    ]
    rows = []
    for name in sorted(FINGERPRINTS.values()):
        codec = rcc.ImageCodec.pretrained(name)
        for quality in (1, 4, 8):
            files = [codec.encode(photo, quality) for photo in photos]
            errors = [
                np.square(np.subtract(codec.decode(data), photo, dtype=float))
                for data, photo in zip(files, photos, strict=True)
            ]
            size, psnr = (
                np.mean([len(data) for data in files]),
                np.mean([10 * np.log10(255**2 / each.mean()) for each in errors]),
            )
            strings = np.mean([sum(map(len, Container.unpack(data).tiles[0])) for data in files])
            rows.append([name, str(quality), f"{size:.1f}", f"{strings:.1f}", f"{psnr:.2f}"])
    print(table(["model", "quality", "bytes", "of which strings", "PSNR"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("latents", nargs="?")
    parser.add_argument("--thumbnails", type=Path, metavar="PHOTOS")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.thumbnails:
        thumbnails(args.thumbnails)
        return
    y, scales = load_latents([args.latents] if args.latents else [])[0]
    if y.ndim == 3:  # as a context model sends them: position by position
        y, scales = (each.transpose(1, 2, 0).copy() for each in (y, scales))
    times(y, scales)
    sizes(y, scales)


if __name__ == "__main__":
    main()
