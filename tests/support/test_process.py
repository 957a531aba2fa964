"""Coding leaves torch's flags as they were, and works in a forked child."""

import multiprocessing
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import fresh_import, python, threads
from torch_rcc.support import versions

FLAGS = """
import sys, torch
from torch import backends
from torch_rcc.support.precision import full_precision

OPERATIONS = "cuda.matmul cudnn.conv cudnn.rnn mkldnn.matmul mkldnn.conv mkldnn.rnn".split()
NEW = [f"backends.{name}.fp32_precision" for name in OPERATIONS]
OLD = ["torch.get_float32_matmul_precision()", "backends.cuda.matmul.allow_tf32", "backends.cudnn.allow_tf32"]
OTHERS = ["backends.fp32_precision", "backends.cudnn.fp32_precision", "backends.cudnn.deterministic"]

def read(names):
    found = []
    for name in names:
        try:
            found.append(eval(name))
        except RuntimeError:
            found.append("raises")
    return found

exec(sys.argv[1])
before = read([*NEW, *OLD, *OTHERS, "backends.cudnn.benchmark"])
with full_precision():
    assert set(read(NEW)) == {"ieee"} and not backends.cudnn.benchmark and backends.cudnn.deterministic
    assert all(now != "raises" or then == "raises" for now, then in zip(read(OLD), before[len(NEW) :]))
print(read([*NEW, *OLD, *OTHERS, "backends.cudnn.benchmark"]) == before)
backends.fp32_precision = "tf32"
print(backends.mkldnn.conv.fp32_precision)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        "pass",
        "torch.set_float32_matmul_precision('medium')",
        "torch.set_float32_matmul_precision('high'); backends.cudnn.benchmark = True",
        "backends.cuda.matmul.allow_tf32 = True; backends.cudnn.allow_tf32 = False",
        "backends.fp32_precision = 'tf32'",
        "backends.cuda.matmul.fp32_precision = 'tf32'; backends.cudnn.conv.fp32_precision = 'ieee'",
        "backends.cudnn.fp32_precision = 'tf32'; backends.mkldnn.matmul.fp32_precision = 'bf16'",
    ],
)
def test_every_flag_is_strict_inside_and_as_it_was_afterwards(setting):
    assert fresh_import(FLAGS, setting).split() == ["True", "tf32"]


def load_and_code():
    import torch_rcc as rcc

    assert rcc.ImageCodec.pretrained().encode(torch.rand(3, 64, 64))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_loads_a_model_after_its_parent_has_used_threads():
    with threads(2):
        torch.rand(2000, 2000).exp().sum()
        (child := multiprocessing.get_context("fork").Process(target=load_and_code)).start()
    child.join(120)
    status = child.exitcode
    child.kill()
    assert status == 0


@pytest.mark.slow
def test_so_does_one_that_is_the_first_to_import_the_package():
    program = """
import os, signal, torch
torch.set_num_threads(2)
torch.rand(2000, 2000).exp().sum()
if os.fork():
    raise SystemExit(os.wait()[1] != 0)
signal.alarm(120)
import torch_rcc
print(type(torch_rcc.load_model("compact-v2")).__name__)
"""
    assert "Compact2Model" in python("-c", program).stdout


@pytest.mark.parametrize(("python_version", "numpy_version"), [((3, 14), "1.26.4"), ((3, 15), "2.2.6")])
def test_a_numpy_that_overwrites_live_arrays_is_refused(python_version, numpy_version, monkeypatch):
    monkeypatch.setattr("numpy.__version__", numpy_version)
    monkeypatch.setattr(versions, "sys", SimpleNamespace(version_info=(3, 13)))
    versions.check_numpy()
    monkeypatch.setattr(versions, "sys", SimpleNamespace(version_info=python_version))
    with pytest.raises(ImportError, match="NumPy issue 28681"):
        versions.check_numpy()
    monkeypatch.setattr("numpy.__version__", "2.3.0")
    versions.check_numpy()
