import json

import numpy as np
import pytest
from compressai.utils.plot.__main__ import main as compressai_plot
from PIL import Image

import torch_rcc as rcc
from tests.helpers import ROOT, scene, small_model, torchrun
from torch_rcc.cli import main
from torch_rcc.evaluation.curves import Curve, bd_rate_percent
from torch_rcc.evaluation.metrics import ms_ssim
from torch_rcc.pictures.difference import psnr_db

QUICK = ["--quality", "2", "7", "--method", "dither"]


def curve(rates, decibels):
    return Curve("a", "", {"bpp": rates, "psnr-rgb": decibels})


def results(path):
    return json.loads(path.read_text())["results"]


def test_metrics():
    black = np.zeros((200, 200, 3), np.uint8)
    assert psnr_db(black, black + 255) == 0
    assert psnr_db(black + 10, black) == pytest.approx(20 * np.log10(25.5))
    picture = np.asarray(scene(200, 200))
    assert ms_ssim(picture, picture) == pytest.approx(1)
    assert ms_ssim(picture, picture & 0xC0) < 0.95
    assert ms_ssim(picture[:100], picture[:100]) is None


def test_bd_rate():
    anchor = curve([0.25, 0.5, 1, 2], [28, 31, 34, 37])
    assert bd_rate_percent(curve([0.2, 0.8, 0.4, 0.9], [28, 34, 31, 33]), anchor) == pytest.approx(-20)
    assert bd_rate_percent(curve([3, 4], [40, 41]), anchor) is None
    assert bd_rate_percent(curve([1], [33]), anchor) is None


def test_eval_reports_real_files(codec, tmp_path, capsys):
    (photos := tmp_path / "photos").mkdir()
    scene(192, 176).save(photos / "a.png")
    (photos / "broken.png").write_text("text")
    (tmp_path / "other.json").write_bytes(curve([0.1, 3], [25, 45]).to_json())
    line = ["eval", str(photos), "-o", str(tmp_path / "out"), *QUICK, "--compare", str(tmp_path / "other.json")]
    assert main(line) == 0
    captured, ours = capsys.readouterr(), tmp_path / "out" / "compact-v1-dither.json"
    assert "broken.png" in captured.err
    assert all(word in captured.out for word in ("JPEG", "WebP", "AVIF", "BD-rate", "training PSNR"))

    data, found = codec.encode(scene(192, 176), 7, method="dither"), results(ours)
    assert found["bpp"][1] == pytest.approx(8 * len(data) / (192 * 176), abs=1e-6)
    assert found["psnr-rgb"][1] == pytest.approx(psnr_db(np.asarray(scene(192, 176)), np.asarray(codec.decode(data))))
    assert found["estimated-bpp"][1] < found["bpp"][1]
    assert Image.open(tmp_path / "out" / "rate-distortion.png").width > 500
    compressai_plot(["-f", str(ours), "-m", "ms-ssim", "-o", str(tmp_path / "theirs.png")])
    assert (tmp_path / "theirs.png").exists()
    assert main(line) == 1  # it would overwrite


def test_fixed_rate_models_share_a_curve(photos, tmp_path):
    models = [str(tmp_path / name) for name in "ab"]
    for path in models:
        rcc.save_model(rcc.convert(small_model("mbt2018-mean")), path)
    assert main(["eval", str(photos), "-o", str(tmp_path), "--model", *models, "--baselines"]) == 0
    assert len(results(tmp_path / "mbt2018-mean-gaussian-hybrid.json")["bpp"]) == 2


def test_processes_and_ranks_give_the_same_figures(photos, tmp_path):
    line = [str(photos), *QUICK, "--baselines", "jpeg", "-o"]
    assert main(["eval", *line, str(tmp_path / "alone")]) == 0
    assert main(["eval", *line, str(tmp_path / "jobs"), "--jobs", "2"]) == 0
    torchrun(ROOT / "eval.py", *line, tmp_path / "ranks")
    alone, *others = (results(tmp_path / name / "compact-v1-dither.json") for name in ("alone", "jobs", "ranks"))
    for other in others:
        assert other["bpp"] == pytest.approx(alone["bpp"], rel=2e-3)
        assert other["psnr-rgb"] == pytest.approx(alone["psnr-rgb"], abs=0.02)
