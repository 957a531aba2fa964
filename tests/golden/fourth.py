"""What the golden strings of version 3 hold. ``python -m tests.golden.fourth FOLDER`` writes a set of them.

A released set is never written again: it stands for the files that users have.
"""

import sys
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

import torch_rcc as rcc
from tests.golden import cases, second, third
from tests.golden.second import about_normal
from tests.helpers import never_lossless, scene
from torch_rcc.channels.calibrated import RoundedHyperChannel
from torch_rcc.coding.methods.trellis.check import StringCheck

RELEASED = Path(__file__).parent / "v4"
UNSPECIFIED = ("gated", "packets-uniform-orc")  # docs/format.md leaves these to the code
CODECS = {
    "compact-v1": (lambda: rcc.ImageCodec.pretrained("compact-v1"), {}),
    "compact-v2": (lambda: rcc.ImageCodec.pretrained("compact-v2"), {}),
    "calibrated": (lambda: second.codec_of("calibrated"), {}),
    "variable-rate": (lambda: third.codec_of("variable-rate"), {"quality": 2.5}),
}


class Message(NamedTuple):
    """A string's passes, each of which is ``y`` and its scales, or a posterior's means and scales.

    Attributes:
        packets: After which passes the sender is flushed.
        verdicts: What the encoder's check says, one after another, in place of its own.
    """

    channel: torch.nn.Module
    passes: list
    packets: tuple = ()
    verdicts: tuple = ()
    seed: int = 0


def trellis(effort=3, noise_scale=1.0):
    return rcc.GaussianChannel(noise_scale, "trellis", effort=effort)


def passes_of(seed, count, *pairs):
    """Return a pass of ``count`` elements for each pair of a true scale and the prior's."""
    normals = about_normal(seed, len(pairs), count).unbind(1)
    return [(true * normal, told + 0 * normal) for normal, (true, told) in zip(normals, pairs, strict=True)]


@cache
def messages():
    found = {name: Message(trellis(effort), [(y, scales)]) for name, (y, scales, effort) in second.signals().items()}
    found |= {
        f"posterior-{name}": Message(rcc.PosteriorChannel("trellis"), [pair])
        for name, pair in second.posteriors().items()
    }
    pieces = list(zip(*(each.flatten(1).chunk(6, 1) for each in cases.inputs()), strict=True))
    found |= {
        f"packets-{name}": Message(channel, pieces, packets=(0, 1, 5), seed=300)
        for name, channel in cases.CHANNELS.items()
        if "soft" not in name
    }
    normal = about_normal(6, 3000)
    spiked = [(y.index_fill(1, torch.tensor([3, 50]), 9), scales) for y, scales in passes_of(7, 99, (0, 0), (1, 1))]
    frames = zip(*(each.split(8, 1) for each in second.posteriors()["narrow"]), strict=True)
    return found | {
        "many-passes": Message(trellis(), passes_of(8, 17, *[(0.5, 0.5), (2, 2)] * 150), packets=(3, 290)),
        "changes": Message(trellis(), passes_of(9, 200, (0, 0), (3, 0), (3, 0), (0.25, 512), (4096, 1), (40, 40))),
        "few-elements": Message(trellis(noise_scale=0.375), passes_of(10, 5, (1, 1), (900, 1), (900, 1))),
        "spikes": Message(trellis(noise_scale=0.3), spiked, seed=2**63),
        "heavy-tails": Message(trellis(), [(normal * normal * normal / 2, 1 + 0 * normal)]),
        "far-cells": Message(trellis(), [(normal.index_fill(1, torch.tensor([5]), -1e6) * 64, 64 + 0 * normal)]),
        "fallbacks": Message(trellis(), passes_of(11, 60, *[(1, 1)] * 4), verdicts=(0, 1, 0, 0, 0, 1, 1)),
        "posterior-frames": Message(rcc.PosteriorChannel("trellis", effort=1), list(frames)),
        "rounded-hyper-latent": Message(RoundedHyperChannel(), pieces[:1]),
        "gated": Message(rcc.GatedChannel(1), [*pieces, *spiked], packets=(2,)),
    }


def string_of(message):
    sender, parts = message.channel.sender(message.seed), []
    with mock.patch.object(StringCheck, "accepts", side_effect=message.verdicts) if message.verdicts else nullcontext():
        for number, (y, scales) in enumerate(message.passes):
            sender.send(y, scales, *((0 * y, 1 + 0 * y) if message.channel.kind == "posterior" else ()))
            parts += sender.flush() if number in message.packets else []
    return b"".join(parts + sender.finish())


def sample_of(message, string):
    receiver, is_posterior = message.channel.receiver([string]), message.channel.kind == "posterior"
    samples = [
        receiver.receive(*((y, 0 * y, 1 + 0 * y) if is_posterior else (scales,))) for y, scales in message.passes
    ]
    receiver.finish()
    return torch.cat([z.flatten() for z in samples])


def decode_all(folder):
    """Return some of the sample of every string, whose own checksum covers the rest, and the pixels of every file."""
    found = {}
    for name, message in messages().items():
        z = sample_of(message, (folder / f"{name}.string").read_bytes())
        found[f"{name}.string"] = z[:: len(z) // 100 + 1].numpy()
    for name, (build, _) in CODECS.items():
        found[f"{name}.rcc"] = np.asarray(build().decode((folder / f"{name}.rcc").read_bytes()))
    return found


@never_lossless()
def write(folder):
    """Write strings and files, and what they decode to on this machine."""
    folder.mkdir(exist_ok=True)
    for name, message in messages().items():
        (folder / f"{name}.string").write_bytes(string_of(message))
    for name, (build, choices) in CODECS.items():
        (folder / f"{name}.rcc").write_bytes(build().encode(scene(40, 24), **choices))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
