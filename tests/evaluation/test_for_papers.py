"""Evaluating from Python, and the figures and tables that go into a paper."""

import json
import re

import pytest

import torch_rcc as rcc
from tests.helpers import ROOT, grainy
from torch_rcc.cli import main
from torch_rcc.evaluation.latex import as_latex

NAME = r"=ours_$x^2$ & 5% \bad{"
CURVE = {"name": "a", "results": {"bpp": [0.2, 0.4, 0.8, 1.6], "psnr-rgb": [28, 31, 34, 37]}}


@pytest.mark.slow
def test_a_model_in_memory_is_measured_as_the_command_does(grainy_photos, tmp_path):
    model = rcc.load_model("compact-v1").train()
    curves = rcc.evaluate(grainy_photos, {"ours": model, "named": "compact-v1"}, qualities=[2, 6], baselines=["webp"])
    assert model.training and list(curves) == ["ours", "named", "webp"]
    line = [
        "eval",
        grainy_photos,
        "--model",
        "compact-v1",
        "--quality",
        2,
        6,
        "--names",
        "ours",
        "-o",
        tmp_path / "out",
    ]
    assert main([*map(str, line)]) == 0
    written = json.loads((tmp_path / "out" / "ours.json").read_text())["results"]
    for key in ("bpp", "psnr-rgb"):
        assert curves["ours"].results[key] == curves["named"].results[key] == pytest.approx(written[key], rel=1e-3)


def test_a_bd_rate_is_the_second_curve_against_the_first(tmp_path):
    smaller = {"name": "b", "results": CURVE["results"] | {"bpp": [0.8 * each for each in CURVE["results"]["bpp"]]}}
    (tmp_path / "a.json").write_text(json.dumps(CURVE))
    assert rcc.bd_rate(tmp_path / "a.json", smaller) == pytest.approx(-20)
    assert rcc.bd_rate(smaller, CURVE, metric="psnr-rgb") == pytest.approx(25)
    assert (
        rcc.bd_rate(*(next((ROOT / "models" / n / "kodak").glob(f"{n}*.json")) for n in ("compact-v2", "base-v1")))
        < -10
    )
    with pytest.raises(rcc.RCCError, match="no BD-rate"):
        rcc.bd_rate(CURVE, {"name": "c", "results": CURVE["results"] | {"psnr-rgb": [48, 51, 54, 57]}})


@pytest.mark.parametrize(
    ("models", "message"), [(["compact-v1"], "must be a dict"), ({}, "nothing to measure"), ({"a": 3}, "int")]
)
def test_bad_models_are_refused(models, message):
    with pytest.raises(rcc.RCCError, match=message):
        rcc.evaluate([grainy()], models)


@pytest.mark.slow
def test_a_name_stays_text_in_plots_and_tables(photos, tmp_path):
    flags = "--model compact-v2 --quality 2 4 6 8 --baselines jpeg".split()  # noqa: SIM905
    line = ["eval", photos, *flags, "--names", NAME, "-o", tmp_path / "o"]
    assert main([*map(str, line)]) == 0
    lows = re.findall(r"\[([-+][\d.]+)%, ", (tmp_path / "o" / "report.md").read_text())
    assert lows and all(float(low) > -100 for low in lows)
    table = (tmp_path / "o" / "bd-rates.tex").read_text()
    assert r"=ours\_\$x\textasciicircum{}2\$ \& 5\% \textbackslash{}bad\{" == as_latex(NAME) in table
    assert r"\toprule" in table and re.search(r"\$[-+]\d+\.\d\\%", table)
    plots = list((tmp_path / "o").glob("*.pdf"))
    assert plots
    for plot in plots:
        width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", plot.read_bytes())[1])
        assert 220 < width < 260 and b"/FontFile2" in plot.read_bytes() and b"/Type3" not in plot.read_bytes()
    assert not any(re.search(r'(^|,)"?=', path.read_text(), re.M) for path in (tmp_path / "o").glob("*.csv"))
