"""The manual's code runs, its links lead somewhere, and imports point downward."""

import ast
import graphlib
import re
import runpy
import shlex
from collections import Counter

import pytest
import torch

from tests.helpers import ROOT, download_or_skip, scene, small_model
from torch_rcc import adapter
from torch_rcc.cli.arguments import parser

PAGES = sorted(
    page for under in (".", "docs", "models", "torch_rcc/zoo/weights") for page in (ROOT / under).glob("*.md")
)
LAYERS = """
    errors support pictures metrics sampling coding channels adapter architectures plugin zoo checkpoints codecs
    evaluation calibration training cli __init__ __main__
""".split()  # noqa: SIM905


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:calibration gains nothing")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    for name in re.findall(r'DiffusionCodec.pretrained\("(.*?)"', page.read_text()):
        download_or_skip(name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_by_the_name_of_its_language(page):
    openings = re.findall(r"^ *```(.*)", page.read_text(), re.MULTILINE)[::2]
    assert set(openings) <= {"python", "sh", "text"}


def test_the_commands_in_the_manual_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()]
    found = [re.search(r"(?:torch-rcc (\w+)|\b(train|eval)\.py)(.*)", line) for line in lines]
    commands = [[match[1] or match[2], *shlex.split(match[3], comments=True)] for match in found if match]
    assert len(commands) > 5
    assert all(parser().parse_args(command).command for command in commands)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.replace(" ", "-")) for heading in headings]


@pytest.mark.slow
def test_the_vae_example_sends_its_latents(capsys):
    runpy.run_path(str(ROOT / "examples" / "vae.py"))["main"](300)
    kl_bytes, trained_db, sent_bytes, sent_db = map(
        float, re.findall(r"\d[\d.]*", capsys.readouterr().out.replace(",", ""))
    )
    assert kl_bytes < sent_bytes < 1.15 * kl_bytes
    assert sent_db == pytest.approx(trained_db, abs=0.2)


@pytest.mark.slow
def test_the_sound_example_compresses(capsys):
    runpy.run_path(str(ROOT / "examples" / "sound.py"))["main"](steps=200)
    _, bits_per_sample, snr_db = map(float, re.findall(r"\d[\d.]*", capsys.readouterr().out))
    assert bits_per_sample < 4 and snr_db > 18


@pytest.mark.slow
def test_the_video_example_gains_from_its_last_frame(tmp_path, capsys):
    scene(100, 70).save(tmp_path / "a.png")
    runpy.run_path(str(ROOT / "examples" / "video.py"))["main"](tmp_path / "a.png", steps=150)
    alone, alone_db, predicted, predicted_db = map(float, re.findall(r"\d[\d.]*", capsys.readouterr().out))
    assert predicted < 0.7 * alone and predicted_db > alone_db - 0.5 > 25


def modules():
    """Return the syntax tree of each module, by its name within the package."""
    paths = {path: path.relative_to(ROOT / "torch_rcc").with_suffix("") for path in (ROOT / "torch_rcc").rglob("*.py")}
    return {".".join(name.parts).removesuffix(".__init__"): ast.parse(path.read_text()) for path, name in paths.items()}


def imports():
    """Return the modules that each one imports, late or for its annotations too."""
    trees, found = modules(), {}
    for name, tree in trees.items():
        nodes = [n for n in ast.walk(tree) if isinstance(n, ast.ImportFrom) and n.module.startswith("torch_rcc")]
        paths = [f"{node.module}.{each.name}".removeprefix("torch_rcc.") for node in nodes for each in node.names]
        found[name] = {path if path in trees else path.rpartition(".")[0] for path in paths}
    return found


@pytest.mark.slow
def test_imports_point_only_downward_and_form_no_cycle():
    def layer(name):
        return LAYERS.index(name.partition(".")[0])

    graph = imports()
    assert [(name, other) for name in graph for other in graph[name] if layer(other) > layer(name)] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_the_package_has_few_folders():
    assert len(list((ROOT / "torch_rcc").glob("*/__init__.py"))) <= 15


def calls_of_a_model(tree):
    """Return the calls of anything that is named as a model is, or of one of its three methods."""
    calls = (ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call))
    model = r"([\w.]*\.)?_?(model|converted|tuned|rebuilt)"
    return [call for call in calls if re.fullmatch(rf"{model}(\.(forward|compress|decompress))?", call)]


@pytest.mark.slow
def test_only_the_adapter_calls_a_model():
    """``plugin`` is part of the converted model itself, and ``zoo`` is our own, so the rule starts above those."""
    assert len(calls_of_a_model(ast.parse("model(x); self._model.compress(x); load_model(x); model.eval()"))) == 2
    trees, graph = modules(), imports()
    above = [name for name in trees if LAYERS.index(name.partition(".")[0]) > LAYERS.index("zoo")]
    inner = [(name, other) for name in above for other in graph[name] if other.startswith("adapter.")]
    assert inner == []
    assert not {"forward", "compress", "decompress", "round_trip", "calling"} & set(adapter.__all__)
    assert [(name, call) for name in above for call in calls_of_a_model(trees[name])] == []


@pytest.mark.slow
def test_every_module_and_class_says_what_it_does_and_each_class_has_its_own_name():
    trees = modules()
    classes = [node for tree in trees.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [
        name for name, node in (*trees.items(), *((c.name, c) for c in classes)) if not ast.get_docstring(node)
    ] == []
    assert [name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1] == []


@pytest.mark.slow
def test_the_page_on_the_architecture_lists_the_packages_in_their_order():
    listed = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert listed == LAYERS[-3::-1]
    assert {name.partition(".")[0] for name in modules()} == set(LAYERS)


@pytest.mark.slow
def test_only_one_module_uses_the_private_names_of_torch():
    members = {*vars(torch.nn.Module()), "_cdata", "_schema", "_orig_mod", "_former_parameters"} - {"training"}

    def is_private(node):
        if isinstance(node, ast.Import | ast.ImportFrom):
            return bool(re.search(r"\btorch[\w.]*\._", ast.unparse(node)))
        is_attribute = isinstance(node, ast.Attribute)
        return is_attribute and (node.attr in members or re.fullmatch(r"(torch|nn)[\w.]*\._[^_]\w*", ast.unparse(node)))

    users = {name for name, tree in modules().items() if any(map(is_private, ast.walk(tree)))}
    assert users == {"support.torch_internals"}
