"""The steps in ``docs/architecture.md`` for a new coding method, metric or architecture are all that it takes."""

import shutil

import pytest

from tests.helpers import ROOT, fresh_import

METHOD = '''
"""Dithers with a key that depends on every setting, so that a decoder that lacks one fails."""
from torch_rcc.coding.methods import dither
from torch_rcc.coding.arithmetic.randomness import subkey

def _key(key, settings):
    return subkey(key, settings.effort + 8 * settings.chunk_bits + 128 * settings.extra_bits)

def encode(writer, y, prior, key, settings):
    return dither.encode(writer, y, prior, _key(key, settings), settings)

def decode(reader, prior, key, settings):
    return dither.decode(reader, prior, _key(key, settings), settings)
'''
METRIC = """
def figure(original, decoded):
    return float(abs(original.astype(float) - decoded).mean())

def distortion(x_hat, x):
    return (x_hat - x).abs().mean((1, 2, 3))

def cost(x_hat, x, lambdas, mse_cost):
    return lambdas * distortion(x_hat, x)
"""
ARCHITECTURE = """
from torch_rcc.zoo.compact.model import CompactModel

class Newer(CompactModel):
    def __init__(self, width):
        super().__init__("gaussian", width=width, depths=[1, 1], context_width=8, groups=[4, 8])
        self.options = {"width": width}
"""
# The method is added from outside, since a change in ``coding/`` would compile every kernel again.
PROGRAM = """
from torch_rcc.coding import methods, table
methods.__path__.append(".")
table.TABLE["keyed"] = table.MethodEntry(4)

import torch, torch_rcc as rcc
from torch_rcc.cli import main

y, channel = torch.randn(2, 50), rcc.GaussianChannel(method="keyed", effort=5, chunk_bits=3, extra_bits=2).eval()
sender = channel.sender()
z = sender.send(y, torch.ones_like(y))
strings = [first + rest for first, rest in zip(sender.flush(), sender.finish())]
assert torch.equal(rcc.GaussianChannel().decompress(strings, torch.ones_like(y)), z)

for command in (
    "train photos --recipe recipe.toml -o run",
    "compress photos/0.png -o a.rcc --model run/model.safetensors --refine 1 --effort 4",
    "info a.rcc",
    "decompress a.rcc -o a.png --model run/model.safetensors",
    "eval photos/0.png -o results --model run/model.safetensors --quality 4 --baselines --metrics mae",
):
    assert main(command.split()) == 0
"""
RECORDS = {
    "metrics/table.py": '"mae": Metric("MAE", "MAE", "mae.png", "mae", loss=Loss("l1", (1, 100))),',
    "architectures.py": '"newer": Architecture("torch_rcc.zoo.newer:Newer", _has("new"), dict, ("gaussian",)),',
}
RECIPE = f"""
architecture = "newer"
options = {{ width = 8 }}
method = "keyed"
metric = "l1"
lambdas = {[10] * 8}
steps = 1
batch_size = 1
crop_size = 64
"""


@pytest.mark.slow
def test_a_method_a_metric_and_an_architecture_each_take_a_module_and_a_record(photos, tmp_path):
    shutil.copytree(ROOT / "torch_rcc", tmp_path / "torch_rcc", ignore=shutil.ignore_patterns("__pycache__", "weights"))
    for name, record in RECORDS.items():
        table = tmp_path / "torch_rcc" / name
        table.write_text(table.read_text().replace("S = {\n", "S = {" + record, 1))
    files = {"keyed.py": METHOD, "recipe.toml": RECIPE}
    files |= {"torch_rcc/metrics/mae.py": METRIC, "torch_rcc/zoo/newer.py": ARCHITECTURE}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    said = fresh_import(PROGRAM, cwd=tmp_path)
    assert "method keyed (chunk_bits 7, extra_bits 7, effort 4)" in said
    assert "MAE" in said and (tmp_path / "results" / "mae.png").exists()
