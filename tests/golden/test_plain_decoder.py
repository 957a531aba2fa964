"""A decoder that follows ``docs/format.md`` alone reads the golden files and strings, bit for bit."""

import ast
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_rcc as rcc
from tests.golden import cases, fourth, second
from tests.helpers import ROOT
from tests.plain_decoder.files import ChannelString, read_container, read_message
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.tensor.message import Message

STRINGS = sorted(path for path in Path(__file__).parent.glob("v[12]/*.string") if path.stem != "uniform-orc")


def scales_and_stride(path):
    """Return the scales of a golden string, and the stride with which its sample is stored."""
    if path.parent == cases.RELEASED:
        return (cases.long_inputs()[1], 100) if path.stem.startswith("long") else (cases.inputs()[1], 1)
    name = path.stem.removeprefix("posterior-")
    scales = (second.signals() if name == path.stem else second.posteriors())[name][1]
    return scales, scales.numel() // 100 + 1


@pytest.mark.slow
@pytest.mark.parametrize("path", STRINGS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_it_reproduces_a_golden_string(path):
    string, (scales, stride) = ChannelString(path.read_bytes()), scales_and_stride(path)
    z = string.receive(scales.flatten().tolist())
    string.finish()
    if path.stem != "uniform-soft":  # whose layer outputs the middle of the cell
        assert z[::stride] == np.load(path.parent / "decoded.npz")[path.name].ravel().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in fourth.messages() if name not in fourth.UNSPECIFIED])
def test_it_reproduces_a_golden_string_of_version_3(name):
    string = ChannelString((fourth.RELEASED / f"{name}.string").read_bytes())
    z = [value for _, scales in fourth.messages()[name].passes for value in string.receive(scales.flatten().tolist())]
    string.finish()
    assert string.version == 3
    if name != "rounded-hyper-latent":  # whose layer outputs the middle of the cell
        assert z[:: len(z) // 100 + 1] == np.load(fourth.RELEASED / "decoded.npz")[f"{name}.string"].tolist()


def test_it_reads_several_passes_and_notices_wrong_scales():
    sender = rcc.GaussianChannel(12**-0.5, "trellis", effort=1).sender(seed=2**63)
    passes = [torch.full((1, count), scale, dtype=torch.float64) for count, scale in ((300, 2.0), (9, 1.0), (900, 0.1))]
    sent = [sender.send(scales * torch.randn_like(scales), scales)[0].tolist() for scales in passes]
    right, wrong = (ChannelString(data) for data in sender.finish() * 2)
    assert [right.receive(scales[0].tolist()) for scales in passes] == sent
    right.finish()
    wrong.receive([2.0] * 300)
    wrong.receive([1.2] * 9)
    with pytest.raises(ValueError, match="does not decode"):
        wrong.finish()


def test_it_reads_every_golden_container():
    paths = list(Path(__file__).parent.glob("v*/*.rcc"))
    assert len(paths) > 30
    for path in paths:
        assert read_container(path.read_bytes()) == asdict(Container.unpack(path.read_bytes())), path


def test_it_reads_every_golden_tensor():
    paths = list(Path(__file__).parent.glob("v*/*.tensor"))
    assert len(paths) > 5
    for path in paths:
        assert read_message(path.read_bytes()) == asdict(Message.unpack(path.read_bytes())), path


def test_it_imports_only_the_standard_library():
    nodes = [
        node
        for path in (ROOT / "tests" / "plain_decoder").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
    ]
    names = {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    assert "zlib" in names and names <= sys.stdlib_module_names
