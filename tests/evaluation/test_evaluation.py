import csv
import json

import numpy as np
import pytest
from compressai.utils.plot.__main__ import main as compressai_plot
from PIL import Image

import torch_rcc as rcc
from tests.helpers import ROOT, forked_ranks, forked_workers, fresh_import, scene, small_model
from torch_rcc.cli import main
from torch_rcc.evaluation import plots
from torch_rcc.evaluation.bd_rates import bd_rate_percent
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.metrics import figure_of
from torch_rcc.metrics.ms_ssim import figure as ms_ssim
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.zoo.shipped import DEFAULT_MODEL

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
    assert figure_of("ms-ssim-rgb", picture[:100], picture[:100]) is None


def test_bd_rate():
    anchor = curve([0.25, 0.5, 1, 2], [28, 31, 34, 37])
    assert bd_rate_percent(curve([0.2, 0.8, 0.4, 0.9], [28, 34, 31, 33]), anchor) == pytest.approx(-20)
    assert bd_rate_percent(curve([3, 4], [40, 41]), anchor) is None
    assert bd_rate_percent(curve([1], [33]), anchor) is None
    assert bd_rate_percent(curve([0.25, 0.25, 0.5, 1], [20, 28, 31, 34]), anchor) == pytest.approx(0)
    first, second = (Curve("a", "", {"bpp": rates, "ms-ssim-rgb": [0.9, 0.99]}) for rates in ([1, 2], [2, 4]))
    assert bd_rate_percent(first, second, "ms-ssim-rgb") == pytest.approx(-50)
    assert bd_rate_percent(first, anchor) is None


@pytest.mark.slow
def test_eval_reports_real_files(codec, tmp_path, capsys):
    (photos := tmp_path / "photos").mkdir()
    scene(192, 176).save(photos / "a.png")
    (photos / "broken.png").write_text("text")
    (tmp_path / "other.json").write_bytes(curve([0.1, 3], [25, 45]).to_json())
    line = ["eval", str(photos), "-o", str(tmp_path / "out"), *QUICK, "--compare", str(tmp_path / "other.json")]
    assert main(line) == 1  # for the broken picture
    captured, ours = capsys.readouterr(), tmp_path / "out" / f"{DEFAULT_MODEL}-dither.json"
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


@pytest.mark.slow
def test_a_curve_with_nothing_to_compare_gets_no_bd_rates(photos, tmp_path, capsys):
    assert (
        main(["eval", str(photos), "-o", str(tmp_path / "out"), *QUICK, "--model", DEFAULT_MODEL, "--baselines"]) == 0
    )
    text = capsys.readouterr().out
    assert "training PSNR" in text
    assert "BD-rate" not in text
    assert "wrote 1 curve and" in text


@pytest.mark.slow
def test_fixed_rate_models_share_a_curve(photos, tmp_path):
    models = [str(tmp_path / name) for name in "ab"]
    for path in models:
        rcc.save_model(rcc.convert(small_model("mbt2018-mean")), path)
    assert main(["eval", str(photos), "-o", str(tmp_path), "--model", *models, "--baselines"]) == 0
    assert len(results(tmp_path / "mbt2018-mean-gaussian-hybrid.json")["bpp"]) == 2


@pytest.mark.slow
def test_the_script_is_the_command(photos, tmp_path):
    program = f"import runpy; runpy.run_path({str(ROOT / 'eval.py')!r}, run_name='__main__')"
    fresh_import(program, photos / "0.png", *QUICK, "--baselines", "-o", tmp_path / "out")
    assert min(results(tmp_path / "out" / f"{DEFAULT_MODEL}-dither.json")["psnr-rgb"]) > 25


@pytest.mark.slow
def test_processes_and_ranks_give_the_same_figures(photos, tmp_path):
    line = [str(photos), *QUICK, "--baselines", "jpeg", "-o"]
    assert main(["eval", *line, str(tmp_path / "alone")]) == 0
    with forked_workers():
        assert main(["eval", *line, str(tmp_path / "jobs"), "--jobs", "2"]) == 0
    assert forked_ranks("eval", *line, tmp_path / "ranks") == [0, 0]
    alone, *others = (results(tmp_path / name / f"{DEFAULT_MODEL}-dither.json") for name in ("alone", "jobs", "ranks"))
    for other in others:
        assert other["bpp"] == pytest.approx(alone["bpp"], rel=2e-3)
        assert other["psnr-rgb"] == pytest.approx(alone["psnr-rgb"], abs=0.02)


def rows_of(folder):
    return list(csv.DictReader((folder / "images.csv").read_text().splitlines()))


@pytest.mark.slow
def test_every_images_figures_and_files_are_kept(codec, photos, tmp_path):
    (photos / "0.png").rename(photos / "=0.png")
    out = tmp_path / "out"
    assert main(["eval", str(photos), "-o", str(out), *QUICK, "--baselines", "jpeg", "--keep"]) == 0
    rows = [row for row in rows_of(out) if row["model"] == DEFAULT_MODEL and row["quality"] == "7"]
    assert [row["image"] for row in rows] == ["1.png", "2.png", "./=0.png"]
    kept = out / "files" / f"{DEFAULT_MODEL}-dither"
    data = (kept / "1.png.q7.rcc").read_bytes()
    assert int(rows[0]["bytes"]) == len(data)
    assert codec.decode(data).tobytes() == Image.open(kept / "1.png.q7.png").tobytes()
    assert Image.open(out / "files" / "jpeg" / "1.png.q5.jpeg").format == "JPEG"
    mean = np.mean([float(row["psnr-rgb"]) for row in rows])
    assert results(out / f"{DEFAULT_MODEL}-dither.json")["psnr-rgb"][1] == pytest.approx(mean)


@pytest.mark.slow
def test_the_quick_mode_codes_nothing_and_says_so(codec, photos, tmp_path, monkeypatch, capsys):
    monkeypatch.delattr("torch_rcc.codecs.image.encoding._encode_window")
    assert main(["eval", str(photos), "-o", str(tmp_path), "--quality", "3", "--baselines", "--estimate"]) == 0
    assert "estimated by the training channel" in capsys.readouterr().out
    row = rows_of(tmp_path)[0]
    assert (row["bytes"], float(row["bpp"])) == (
        "",
        pytest.approx(codec.estimate(scene(), 3).bits / (96 * 64), abs=1e-5),
    )


@pytest.mark.slow
def test_names_stay_text_and_curves_of_one_name_are_told_apart(tmp_path, capsys):
    (photos := tmp_path / "cost_$5_to_$10").mkdir()
    scene(176, 176).save(photos / "a.png")
    curves = {"a": ("_ours", "psnr"), "b": ("_ours", "psnr"), "c": ("$^$|\x1b[2J", "ms-ssim")}
    for stem, (name, key) in curves.items():
        values = [20, 50] if key == "psnr" else [0.5, 0.9999]
        (tmp_path / f"{stem}.json").write_text(json.dumps({"name": name, "results": {"bpp": [0.1, 5], key: values}}))
    files = [str(tmp_path / f"{stem}.json") for stem in curves]
    out = tmp_path / "out"
    assert main(["eval", str(photos), "-o", str(out), *QUICK, "--baselines", "--compare", *files]) == 0
    for text in (capsys.readouterr().out, (out / "report.md").read_text()):
        by_psnr, by_ms_ssim = text.split("BD-rate in MS-SSIM")
        assert all(f"`_ours ({stem}.json)`" in by_psnr for stem in "ab")
        assert "`$^$\\|\\x1b[2J`" in by_ms_ssim
    assert Image.open(out / "rate-ms-ssim.png").width > 500
    axes = plots.draw([load_curve(tmp_path / "a.json")], [], photos.name).axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["_ours"]


@pytest.mark.slow
def test_results_survive_a_failure_in_drawing_them(photos, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plots, "png_bytes", lambda figure: 1 / 0)
    assert main(["eval", str(photos), "-o", str(tmp_path), "--quality", "3", "--baselines", "--estimate"]) == 1
    assert "rate-distortion.png: ZeroDivisionError" in capsys.readouterr().err
    assert all((tmp_path / name).exists() for name in ("images.csv", "report.md", f"{DEFAULT_MODEL}-estimate.json"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "it is empty"),
        (b'{\n"bpp": [1,],\n}', "not JSON: line 2, column 11"),
        (b'{\n"name": "caf\xe9"}', "line 2 is not UTF-8"),
        (b"[1, 2]", "must be an object"),
        (b'{\n"results": {"rate": [1]}}', 'line 2: there is no "bpp"; the keys are ."rate"'),
        (b'{"bpp": [1]}', 'no "psnr-rgb" or "ms-ssim-rgb"'),
        (b'{"bpp": [],\n"psnr": []}', 'line 1: "bpp" must be a list of one or more'),
        (b'{"bpp": [1, 2],\n\n"psnr": [30]}', 'line 3: "psnr" has 1 values, and "bpp" has 2'),
        (b'{"bpp": [\n1 ,\n0], "psnr": [30, 31]}', 'line 3: value 2 of "bpp" is 0; it must be above 0'),
        (b'{"bpp": [1, 2], "psnr": [\n"30,5",\n31]}', 'line 2: value 1 of "psnr" is "30,5"; it must be a number'),
        (b'{"bpp": [1, 2], "psnr": [30,\nNaN]}', "line 2: value 2 .* must be finite"),
        (b'{"bpp": [1], "ms-ssim-rgb": [14.2]}', "from 0 to 1"),
    ],
)
def test_a_bad_curve_gets_its_own_cause_and_line(tmp_path, text, message):
    (tmp_path / "a.json").write_bytes(text)
    with pytest.raises(rcc.RCCError, match=message):
        load_curve(tmp_path / "a.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_curve_loads_as_windows_saves_it_and_without_its_bad_ms_ssim(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{"bpp": [2, 1], "psnr": [33, 30], "ms-ssim-rgb": [null]}', encoding)
    loaded = load_curve(tmp_path / "a.json")
    assert (loaded.points(), loaded.points("ms-ssim-rgb")) == ([(1, 30), (2, 33)], [])
