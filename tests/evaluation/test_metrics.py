"""Further metrics, means that one picture cannot spoil, and BD-rates that say when they are not to be trusted."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.helpers import scene
from torch_rcc.cli import main
from torch_rcc.evaluation import report
from torch_rcc.evaluation.averages import Averages
from torch_rcc.evaluation.baselines import BASELINES
from torch_rcc.evaluation.bd_rates import compared, mean_and_interval
from torch_rcc.evaluation.curve_files import load_curve
from torch_rcc.evaluation.curves import Curve
from torch_rcc.evaluation.images import ImageResult
from torch_rcc.evaluation.measure import BaselinePoint
from torch_rcc.metrics.psnr_y import figure as psnr_y
from torch_rcc.metrics.psnr_yuv import figure as psnr_yuv
from torch_rcc.metrics.table import MS_SSIM, PSNR
from torch_rcc.pictures.picture import Picture

OWN = "torch.nn.functional:l1_loss"


def image_with(**curves):
    """Each curve is a list of (bpp, PSNR, MS-SSIM)."""
    keys = "bpp", PSNR, MS_SSIM
    figures = {name: [dict(zip(keys, point, strict=True)) for point in points] for name, points in curves.items()}
    return ImageResult(Path("a"), figures=figures)


def curve(decibels):
    return Curve("a", "", {"bpp": [1, 2], PSNR: decibels})


def test_luma_and_chroma_are_weighed_six_to_one_to_one():
    original = np.full((4, 4, 3), (100, 50, 200), np.uint8)
    red = original + np.uint8([10, 0, 0])
    y, u, v = 20 * np.log10(255 / np.array([2.126, 2.126 / 1.8556, 5]))
    assert (psnr_y(original, red), psnr_yuv(original, red)) == pytest.approx((y, (6 * y + u + v) / 8))
    grey = np.full_like(original, 90)
    assert psnr_yuv(grey, grey + 10) == pytest.approx(20 * np.log10(25.5))


@pytest.mark.parametrize("exact_db", [100, 75])
def test_an_exact_picture_is_left_out_of_every_curves_psnr_and_rate(exact_db):
    photo, chart = (
        image_with(a=[(1, 29, 0.9)], b=[(2, 30, 0.9)]),
        image_with(a=[(0.1, exact_db, 1)], b=[(0.5, 40, 0.9)]),
    )
    averages = Averages([photo, chart], [PSNR, MS_SSIM])
    assert [Curve("", "", averages.of(name)).points() for name in "ab"] == [[(1, 29)], [(2, 30)]]
    assert "leave out 1 of 2" in averages.remarks[0]


def test_if_every_picture_is_exact_somewhere_the_mse_is_averaged():
    images = [image_with(a=[(1, low, 0.9), (2, 100, 1)]) for low in (30, 100)]
    assert Averages(images, [PSNR]).of("a")[PSNR] == pytest.approx([33.01, 100], abs=0.01)


def test_ms_ssim_takes_its_rate_from_the_pictures_that_have_one(tmp_path):
    large = image_with(a=[(0.6, 30, 0.9), (1.2, 33, 0.95)], b=[(1, 30, 0.9), (2, 33, 0.95)])
    small = image_with(a=[(3, 30, None), (6, 33, None)], b=[(3, 30, None), (6, 33, None)])
    ours, anchor = (Curve("", "", Averages([large, small], [PSNR, MS_SSIM]).of(name)) for name in "ab")
    (tmp_path / "b.json").write_bytes(anchor.to_json())
    assert compared(ours, load_curve(tmp_path / "b.json"), MS_SSIM).percent == pytest.approx(-40)
    assert compared(ours, anchor).percent == pytest.approx(-10)


@pytest.mark.parametrize(
    ("decibels", "text"),
    [([31, 37], r"-10.9% *\|"), ([35.5, 42], "warning: .* only 4%"), ([37, 42], "do not overlap"), ([33, 100], "two")],
)
def test_a_bd_rate_says_when_the_curves_share_little_or_nothing(decibels, text):
    assert re.search(text, report.bd_rate_table([curve(decibels)], [curve([30, 36])]))


def test_the_confidence_interval_is_students_on_the_log_of_the_ratio():
    mean, (low, high) = mean_and_interval([-50, 0, 100])
    assert (mean, 1 + low / 100, 1 + high / 100) == pytest.approx(
        (0, 2 ** (-4.3027 / 3**0.5), 2 ** (4.3027 / 3**0.5)), rel=1e-4
    )
    assert mean_and_interval([5]) == (pytest.approx(5), None)


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_gets_a_grey_picture_as_grey(name):
    grey, baseline = scene().convert("L"), BASELINES[name]
    picture = Picture(np.asarray(grey.convert("RGB")), "grey")
    low, high = (BaselinePoint(baseline, baseline.qualities[end]).measure([picture], [PSNR])[0] for end in (0, -1))
    assert len(low.file) < len(high.file) and low.figures[PSNR] + 5 < high.figures[PSNR]
    assert high.file == baseline.encode(grey, baseline.qualities[-1])
    if name == "jpeg":
        assert Image.open(io.BytesIO(high.file)).mode == "L"


@pytest.mark.slow
def test_each_metric_gets_its_column_curve_bd_rates_and_plot(photos, tmp_path):
    out, keys = tmp_path / "out", ["ssimulacra2", "psnr-y", "psnr-yuv", OWN]
    line = ["eval", str(photos), "-o", str(out), "--model", "compact-v2", "--quality", "2", "7", "--baselines", "jxl"]
    assert main([*line, "--metrics", *keys]) == 0
    means = json.loads((out / "compact-v2-trellis.json").read_text())["results"]
    rows, rates = (
        list(csv.DictReader((out / name).read_text().splitlines())) for name in ("images.csv", "bd-rates.csv")
    )
    for key in keys:
        assert means[key][0] == pytest.approx(np.mean([float(row[key]) for row in rows[::11]]))
        assert (out / f"rate-{key.replace(':', '-')}.png").exists()
        own = [float(row["bd-rate"]) for row in rates if row["metric"] == key]
        assert len(own) == 3 and (max(own) < 0 or key == "psnr-y")
        assert f"{100 * np.expm1(np.log1p(np.divide(own, 100)).mean()):+.1f}% [" in (out / "report.md").read_text()


@pytest.mark.parametrize(("metric", "message"), [("vmaf", "unknown metric"), ("math:sqrt", "metric math:sqrt fails")])
def test_a_bad_metric_is_refused_before_any_work(photos, tmp_path, capsys, metric, message):
    assert main(["eval", str(photos), "-o", str(tmp_path / "out"), "--metrics", metric]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
