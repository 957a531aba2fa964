"""The manual's code runs, its links lead somewhere, and imports point downward."""

import ast
import re
import runpy
import shlex

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, scene, small_model
from torch_rcc.commands.arguments import parser

PAGES = sorted(
    page for under in (".", "docs", "models", "torch_rcc/zoo/weights") for page in (ROOT / under).glob("*.md")
)
LAYERS = ["errors", "forks", "terminal", "binary", "files", "devices", "precision", "protocol", "calling", "pictures"]
LAYERS += [
    "metrics",
    "sampling",
    "coding",
    "channels",
    "forward_codec",
    "plugin",
    "zoo",
    "codec",
    "evaluation",
    "calibration",
    "training",
]
LAYERS += ["commands", "cli", "__init__", "__main__"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore:calibration gains nothing")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene(128, 64).save("photo.png")
    (tmp_path / "photos").mkdir()
    for seed in range(3):
        scene(64, 64, seed).save(f"photos/{seed}.png")
    torch.save({"state_dict": small_model("mbt2018-mean").state_dict()}, "checkpoint.pth.tar")
    names = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert "rcc" in names or "sampling" in names


def test_the_commands_in_the_manual_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()]
    found = [re.search(r"(?:torch-rcc (\w+)|\b(train|eval)\.py)(.*)", line) for line in lines]
    commands = [[match[1] or match[2], *shlex.split(match[3], comments=True)] for match in found if match]
    assert len(commands) > 5
    assert all(parser().parse_args(command).command for command in commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_vae_example_sends_its_latents(capsys):
    runpy.run_path(str(ROOT / "examples" / "vae.py"))["main"](300)
    kl_bytes, trained_db, sent_bytes, sent_db = map(
        float, re.findall(r"\d[\d.]*", capsys.readouterr().out.replace(",", ""))
    )
    assert kl_bytes < sent_bytes < 1.15 * kl_bytes
    assert sent_db == pytest.approx(trained_db, abs=0.2)


def test_any_prefix_of_the_diffusion_example_decodes(tmp_path, capsys):
    scene(128, 128).save(tmp_path / "a.png")
    runpy.run_path(str(ROOT / "examples" / "diffusion.py"))["main"](tmp_path / "a.png")
    rows = [re.findall(r"\d[\d.]*", line.replace(",", "")) for line in capsys.readouterr().out.splitlines()]
    assert (np.diff(np.array(rows, float), axis=0) > 0).all()
    assert float(rows[-1][2]) > 30


def test_imports_point_only_downward():
    upward = []
    for path in (ROOT / "torch_rcc").rglob("*.py"):
        layer = path.relative_to(ROOT / "torch_rcc").parts[0].removesuffix(".py")
        text = re.sub(r"\nif TYPE_CHECKING:\n(    .*\n)+", "\n", path.read_text())
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_rcc"):
                imported = [*node.module.split(".")[1:], node.names[0].name][0]
                upward += [(path.name, node.module)] * (LAYERS.index(imported) > LAYERS.index(layer))
    assert upward == []
