"""What the golden tensors, shared references, diffusion files and checkpoints of version 4 hold.

``python -m tests.golden.fifth FOLDER`` writes a set of them. A released set is never written again.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torch_rcc as rcc
from tests import habits, signals
from tests.denoisers import Wiener, codec_of
from tests.golden.second import about_normal
from tests.helpers import never_lossless, scene, scene_tensor, small_model
from torch_rcc.adapter.calling import picture_in
from torch_rcc.channels.gated import gated_channels

RELEASED = Path(__file__).parent / "v5"
# The picture and the options of each diffusion file.
DIFFUSION = {"colour": (scene(32, 32), {"max_bytes": 200}), "grey": (scene(27, 30).convert("L"), {"steps": 3})}


def references():
    return {"references": [torch.linspace(0, 1, 24 * 40).mul(64).round().div(64).view(1, 1, 24, 40)] * 2}


def cases(folder):
    """Return each message's model, input and options."""
    own = rcc.load_model(folder / "own.safetensors", architecture=habits.Coding)
    return {
        "sound": (signals.Framed(), about_normal(1, 300).view(2, 1, 150), {}),
        "rows": (signals.Rows(), about_normal(2, 120).view(10, 12), {"seed": 9}),
        "frame": (signals.Predicted(), references()["references"][0].flip(2), {"shared": references()}),
        "stock": (rcc.load_model(folder / "gated.safetensors"), scene_tensor(20, 9, batch=2), {"quality": 6}),
        "own": (own, scene_tensor(20, 9), {"arguments": {"level": 1}}),
        "compact-v2": (rcc.load_model("compact-v2"), scene_tensor(20, 9), {"quality": 2.5}),
    }


def decode_all(folder):
    found = {}
    for name, (model, _, options) in cases(folder).items():
        output = rcc.TensorCodec(model).decode((folder / f"{name}.tensor").read_bytes(), options.get("shared"))
        found[f"{name}.tensor"] = picture_in(output).numpy()
    picture = rcc.ImageCodec(signals.Predicted()).decode((folder / "shared.rcc").read_bytes(), references())
    for name in DIFFUSION:
        data = (folder / f"{name}.diffusion").read_bytes()
        found[f"{name}.rcc"] = np.asarray(codec_of(Wiener()).decode(data))
        found[f"{name}.prefix.rcc"] = np.asarray(codec_of(Wiener()).decode(data[:50], partial=True))
    return found | {"shared.rcc": np.asarray(picture)}


@never_lossless()
def write(folder):
    """Write checkpoints, messages and a file, and what they decode to on this machine."""
    folder.mkdir(exist_ok=True)
    torch.manual_seed(0)
    gated = rcc.convert(small_model("mbt2018-mean"), "gated")
    for parameter in (each for gate in gated_channels(gated) for each in gate.parameters()):
        parameter.data.normal_(0, 0.02)
    rcc.save_model(gated, folder / "gated.safetensors", half=True)
    rcc.save_model(rcc.convert(habits.Coding(), "gated"), folder / "own.safetensors")
    for name, (model, x, options) in cases(folder).items():
        (folder / f"{name}.tensor").write_bytes(rcc.TensorCodec(model).encode(x, **options))
    data = rcc.ImageCodec(signals.Predicted()).encode(scene(40, 24).convert("L"), shared=references())
    (folder / "shared.rcc").write_bytes(data)
    for name, (image, options) in DIFFUSION.items():
        (folder / f"{name}.diffusion").write_bytes(codec_of(Wiener()).encode(image, **options))
    np.savez_compressed(folder / "decoded.npz", **decode_all(folder))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
