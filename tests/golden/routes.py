"""A codec of a model of every route, to be pickled. ``python -m tests.golden.routes FOLDER`` writes a set of them.

The released set was written by commit 5033b26, and is never written again.
"""

import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torch_rcc as rcc
from tests import habits, signals
from tests.denoisers import Wiener, codec_of
from tests.helpers import SMALL_COMPACT, never_lossless, scene, scene_tensor, small_model
from torch_rcc.metrics.distortions import OwnDistortion
from torch_rcc.zoo.compact.model import CompactModel
from torch_rcc.zoo.compact2.model import Compact2Model

RELEASED = Path(__file__).parent / "pickled-routes"


class WithOwnMethods(signals.Direct):
    def compress(self, x):
        y = signals.GAIN * x
        return {"strings": [self.channel.compress(y, torch.full_like(y, signals.GAIN))], "shape": tuple(y.shape)}

    def decompress(self, strings, shape):
        return {"x_hat": self.channel.decompress(strings[0], torch.full(shape, float(signals.GAIN))) / signals.GAIN}


def with_simple_weights(model):
    """Return the model with its weights on a coarse grid, so that its pickle packs well."""
    for parameter in model.parameters():
        parameter.data = (parameter.data * 4).round() / 4
    return model


def codecs():
    """Return the codecs by name. The class of every layer, setting and finding of the package is in one of them."""
    torch.manual_seed(0)
    rounding = small_model("bmshj2018-factorized")
    rounding.update()
    calibrated = rcc.calibrate(habits.Coding(), [scene(64, 64, seed) for seed in range(3)], steps=1, quiet=True)
    calibrated.rcc_metric = OwnDistortion(torch.dist, "torch:dist")
    pictures = {
        "compact": with_simple_weights(CompactModel(**SMALL_COMPACT)),
        "compact2": with_simple_weights(Compact2Model(**SMALL_COMPACT)),
        "stock": rcc.convert(small_model("bmshj2018-hyperprior")),
        "latent-codecs": rcc.convert(with_simple_weights(small_model("cheng2020-anchor-checkerboard")), "gated"),
        "intercepted": rcc.convert(habits.InTuple(), "gated", arguments={"level": 1}, example=scene_tensor(16, 16)),
        "calibrated": calibrated,
        "converted-forward": rcc.convert(habits.OnlyForward(), "gated"),
        "rounding": rounding,
    }
    tensors = {"forward": signals.Framed(), "own-methods": WithOwnMethods()}
    return {
        **{name: rcc.ImageCodec(model) for name, model in pictures.items()},
        **{name: rcc.TensorCodec(model) for name, model in tensors.items()},
        "diffusion": codec_of(Wiener()),
    }


def encoded(codec):
    if isinstance(codec, rcc.TensorCodec):
        return codec.encode(scene_tensor(32, 1, batch=3)[:, 0], seed=5)
    return codec.encode(scene(32, 32), **({"steps": 2} if isinstance(codec, rcc.DiffusionCodec) else {}))


def decoded(codec, data):
    """Return the output in 8-bit levels."""
    output = codec.decode(data)
    return (255 * output["x_hat"].numpy()).round() if isinstance(output, dict) else np.asarray(output, float)


@never_lossless()
def write(folder):
    folder.mkdir(exist_ok=True)
    outputs = {}
    for name, codec in codecs().items():
        data = encoded(codec)
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps((codec, data))))
        outputs[name] = decoded(codec, data)
    np.savez_compressed(folder / "decoded.npz", **outputs)


if __name__ == "__main__":
    from tests.golden import routes  # so that pickles name this module, and not __main__

    routes.write(Path(sys.argv[1]))
