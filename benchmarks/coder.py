"""Time the coder alone on a shipped model's passes, beside that of another checkout, on one core.

python -m benchmarks.coder PHOTOS OTHER_CHECKOUT [--model base-v1] [--quality 4]

Each checkout runs in a process of its own, and the two take turns. Every pass counts with its least time.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from PIL import Image

Passes = list[tuple[np.ndarray, np.ndarray]]
ROUNDS = 4


def passes_of(model: torch.nn.Module, photo: Path, quality: float) -> Passes:
    """Return the latents and the scales that the model gives its channel."""
    from torch_rcc.channels.channel import Sender

    x = torch.tensor(np.array(Image.open(photo).convert("RGB"))).permute(2, 0, 1)[None] / 255
    with mock.patch.object(Sender, "send", autospec=True, side_effect=Sender.send) as send:
        model.compress(x, quality)
    return [(call.args[1].numpy(), call.args[2].numpy()) for call in send.call_args_list]


def use_checkout(folder: str) -> None:
    sys.path.insert(0, folder)
    torch.set_num_threads(1)


def coded(passes: Passes) -> tuple[int, np.ndarray]:
    """Return the string's bytes, and each pass's least seconds to encode and to decode."""
    import torch_rcc as rcc

    channel, seconds = rcc.GaussianChannel(method="trellis"), np.zeros((2, 2, len(passes)))
    for encoding, decoding in seconds:
        sender = channel.sender()
        for number, (y, scales) in enumerate(passes):
            start = time.perf_counter()
            sender.send(torch.from_numpy(y), torch.from_numpy(scales))
            encoding[number] = time.perf_counter() - start
        receiver = channel.receiver(strings := sender.finish())
        for number, (_, scales) in enumerate(passes):
            start = time.perf_counter()
            receiver.receive(torch.from_numpy(scales))
            decoding[number] = time.perf_counter() - start
        receiver.finish()
    return len(strings[0]), seconds.min(axis=0)


def main() -> None:
    import torch_rcc as rcc

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("other")
    parser.add_argument("--model", default="base-v1")
    parser.add_argument("--quality", type=float, default=4)
    args = parser.parse_args()
    model, context = rcc.load_model(args.model), multiprocessing.get_context("spawn")
    folders = str(Path(__file__).parent.parent), args.other
    workers = [ProcessPoolExecutor(1, context, use_checkout, (folder,)) for folder in folders]
    sizes, seconds = np.zeros(2, int), np.zeros((2, 2))
    for photo in (photos := sorted(args.photos.glob("*.png"))):
        passes = passes_of(model, photo, args.quality)
        rounds = [[worker.submit(coded, passes).result() for worker in workers] for _ in range(ROUNDS)]
        sizes += [size for size, _ in rounds[0]]
        seconds += np.min([[times for _, times in results] for results in rounds], axis=0).sum(axis=-1)
    print(f"bytes: {sizes[0]:,} here, and {sizes[1]:,} there")
    for name, (ours, theirs) in zip(("encoding", "decoding"), 1000 * seconds.T / len(photos), strict=True):
        print(f"{name}: {ours:.1f} ms a photo here and {theirs:.1f} ms there, which is {ours / theirs:.2f} x")


if __name__ == "__main__":
    main()
