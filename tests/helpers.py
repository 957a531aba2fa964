"""Pictures, small models and statistical checks that the tests share."""

import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pytest
import torch
from compressai import models
from PIL import Image
from scipy import fft, stats
from torch import nn

from benchmarks.common import OTHER_MACHINE
from benchmarks.latents import synthetic_latents
from torch_rcc.cli import main
from torch_rcc.codecs.image.file_encoder import FileEncoder
from torch_rcc.plugin.stock import STOCK_CLASSES

ROOT = Path(__file__).parent.parent
METHODS = ("dither", "orc", "hybrid", "trellis")
CHANNELS_AND_METHODS = [("gaussian", m) for m in METHODS] + [("uniform", m) for m in METHODS[:3]]
OTHER_NETWORKS = {name: value for name, value in OTHER_MACHINE.items() if not name.startswith("NUMBA")}
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "CUDA_VISIBLE_DEVICES": ""}
SMALL_COMPACT = {"width": 8, "depths": [1, 1], "context_width": 8, "groups": [4, 8]}


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the sample data in ../shared/data/{name}")
    return path


def download_or_skip(name):
    try:
        pytest.importorskip("huggingface_hub").snapshot_download(name, allow_patterns=["*.json", "*.safetensors"])
    except OSError:
        pytest.skip(f"needs {name}, which cannot be downloaded here")


def never_lossless():
    """For writing golden files, whose pictures are so small that a lossless file would stand in for the model's."""
    return mock.patch.object(FileEncoder, "lossless_within", lambda self, most_bytes: None)


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def scene(width=96, height=64, seed=0):
    """A picture with gradients, an edge and texture."""
    y, x = np.mgrid[:height, :width]
    disc = np.hypot(x - 0.6 * width, y - 0.5 * height) < 0.3 * min(width, height)
    planes = [128 + 70 * np.sin(x / 17 + k + seed) * np.cos(y / 23 - k) + 40 * disc * (k - 1) for k in range(3)]
    texture = 20 * np.sin(x * y / 90) * (x < width / 3) + np.random.default_rng(seed).normal(0, 3, x.shape)
    return Image.fromarray((np.dstack(planes) + texture[..., None]).clip(0, 255).astype(np.uint8))


def meshed(image):
    """The picture with every other pixel white."""
    is_white = np.indices((image.height, image.width, 1)).sum(0) % 2
    return Image.fromarray(np.where(is_white, 255, np.asarray(image)).astype(np.uint8))


def grainy(width=125, height=61, seed=0):
    """Pure noise, whose lossless file is larger than even a poor model's."""
    return Image.fromarray(np.random.default_rng(seed).integers(8, 248, (height, width, 3), np.uint8))


def scene_tensor(width=64, height=64, batch=1):
    return torch.stack([torch.tensor(np.array(scene(width, height, k))).permute(2, 0, 1) / 255 for k in range(batch)])


def latents(count, seed=0):
    """Return float32 ``y`` and scales of shape (1, count)."""
    return tuple(torch.from_numpy(array).float()[None] for array in synthetic_latents(count, seed))


@torch.no_grad()
def small_model(architecture):
    """An untrained CompressAI model whose latents and scales are large enough to hold bits."""
    torch.manual_seed(0)
    options = {"N": 8} if architecture.startswith("cheng") else {"N": 8, "M": 12}
    model = STOCK_CLASSES[architecture](**options, **({"groups": [2, 4, 6]} if "elic" in architecture else {}))
    for name, module in model.named_modules():
        if isinstance(module, nn.Conv2d | nn.ConvTranspose2d) and not name.startswith("g_"):
            nn.init.kaiming_normal_(module.weight)
    last = [layer for layer in model.g_a if isinstance(layer, nn.Conv2d)][-1]
    last.weight *= 1 / model.g_a(scene_tensor()).std()
    return model


class CosineModel(models.MeanScaleHyperprior):
    """A block DCT under a prior that is fixed for each coefficient: a fair codec that needs no training."""

    def __init__(self, planes=3):
        super().__init__(2, 64 * planes)
        width, rows = (
            64 * planes,
            [torch.tensor(fft.dct(np.eye(n), axis=0, norm="ortho")).float() for n in (planes, 8, 8)],
        )
        basis = torch.einsum("kc,uy,vx->kuvcyx", *rows).reshape(width, planes, 8, 8)
        self.g_a, self.g_s = nn.Sequential(nn.Conv2d(planes, width, 8, 8)), nn.ConvTranspose2d(width, planes, 8, 8)
        self.h_a, self.h_s = nn.Conv2d(width, 2, 8, 8), nn.ConvTranspose2d(2, 2 * width, 8, 8)
        with torch.no_grad():
            for parameter in (*self.g_a.parameters(), *self.g_s.parameters(), *self.h_a.parameters(), self.h_s.weight):
                parameter.zero_()
            self.g_a[0].weight += 16 * basis
            self.g_s.weight += basis / 16
            y = self.g_a(scene_tensor(192, 192, batch=4)[:, [0, 1, 2, 0][:planes]])
            self.h_s.bias.copy_(torch.cat([y.std((0, 2, 3)), y.mean((0, 2, 3))]))
        self.update()


def cosine_model(planes=3):
    torch.manual_seed(0)
    return CosineModel(planes).eval()


def factorized_in(dimensions):
    """A factorized model of signals with one plane and so many dimensions."""
    model = models.FactorizedPrior(4, 4)
    model.g_a = nn.Sequential(getattr(nn, f"Conv{dimensions}d")(1, 4, 4, 4))
    model.g_s = getattr(nn, f"ConvTranspose{dimensions}d")(4, 1, 4, 4)
    return model


def looks_normal(noise):
    """A test at about the 1e-4 level, on the shape, the mean and the variance."""
    noise = np.asarray(noise, np.float64).ravel()
    error = 4 / len(noise) ** 0.5
    return (
        stats.kstest(noise, "norm").pvalue > 1e-4 and abs(noise.mean()) < error and abs(noise.var() - 1) < 1.5 * error
    )


def uncorrelated(first, second):
    first, second = np.ravel(first), np.ravel(second)
    return abs(np.corrcoef(first, second)[0, 1]) < 4.5 / len(first) ** 0.5


def path_with(folder):
    """Return a ``PYTHONPATH`` that starts with ``folder``. The rest stays, since dependencies may be there."""
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


def python(*arguments, env=None, cwd=ROOT, check=True):
    """Run Python in a fresh process."""
    environment = os.environ | {"PYTHONPATH": path_with(ROOT), "PYTHONDONTWRITEBYTECODE": ""} | (env or {})
    line = [sys.executable, *map(str, arguments)]
    result = subprocess.run(line, env=environment, cwd=cwd, capture_output=True, text=True, timeout=800)
    assert result.returncode == 0 or not check, result.stderr[-3000:]
    return result


def fresh_import(program, *arguments, env=None, cwd=ROOT):
    """Run ``program`` in a process that has imported nothing of this project, and return what it prints.

    The process is forked, so it need not import torch and CompressAI, which takes ``python`` several seconds. It finds
    the package in ``cwd`` if there is one there.
    """

    def run(output):
        os.chdir(cwd)
        os.environ.update(env or {})
        numba.config.reload_config()
        torch.set_num_threads(1)
        sys.argv, sys.path = ["-c", *map(str, arguments)], [str(cwd), *sys.path]
        for name in [name for name in sys.modules if name.partition(".")[0] in ("torch_rcc", "tests")]:
            del sys.modules[name]
        with redirect_stdout(output):
            exec(program, {"__name__": "__main__"})
        output.flush()

    with tempfile.TemporaryFile("w+") as output:
        process = multiprocessing.get_context("fork").Process(target=run, args=[output], daemon=True)
        process.start()
        process.join(800)
        assert process.exitcode == 0
        output.seek(0)
        return output.read()


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*arguments, cwd=ROOT):
    """Run two ranks on the CPU, over loopback."""
    address = "--master-addr=127.0.0.1", f"--master-port={_free_port()}"
    return python("-m", "torch.distributed.run", "--nproc-per-node=2", *address, *arguments, env=LOOPBACK, cwd=cwd)


def forked_ranks(*arguments):
    """Run a command as two ranks, and return their statuses. They are forked, which spares them the imports."""
    launcher = LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(_free_port()), "WORLD_SIZE": "2"}

    def rank(number):
        os.environ.update(launcher, RANK=number, LOCAL_RANK=number)
        torch.set_num_threads(1)
        sys.exit(main([str(argument) for argument in arguments]))

    ranks = [multiprocessing.get_context("fork").Process(target=rank, args=[number], daemon=True) for number in "01"]
    for each in ranks:
        each.start()
    for each in ranks:
        each.join(300)
    return [each.exitcode for each in ranks]


@contextmanager
def forked_workers():
    """Make ``--jobs`` fork its workers, which spares them the imports."""
    with threads(1), mock.patch("multiprocessing.get_context", return_value=multiprocessing.get_context("fork")):
        yield


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
