"""The measures of quality. A new one is a module beside this one, and a record here.

Modules are named, not imported, so that flags and recipes are checked before torch has loaded. A module has:

- ``figure(original, decoded)``: what an evaluation reports for two 8-bit RGB pictures.

If its record has a ``loss``, it also has these. They take batches in [0, 1], and return a value for each picture:

- ``distortion(x_hat, x)``: falls towards 0. Calibration and refining descend it.
- ``cost(x_hat, x, lambdas, mse_cost)``: what training adds to the bits a pixel. ``mse_cost`` is that of the MSE.
"""

import math
from typing import Any, NamedTuple

from torch_rcc.support.forks import import_late

MSE = "mse"  # the default loss
PSNR, MS_SSIM = "psnr-rgb", "ms-ssim-rgb"  # the figures that every evaluation reports
EXACT_DB = 10 * math.log10(12 * 255**2)  # the error of rounding to 8 bits; a picture with less counts as exact


class Loss(NamedTuple):
    """How a model is made for a metric.

    Attributes:
        name: In recipes, checkpoints and ``rcc_metric``.
        lambdas: Its usual range, from small files to nearly exact ones.
        uses_mse: Its cost includes that of the MSE.
        calibrates: ``calibrate`` can hold it.
        refining_rate: A factor on the learning rate of refining, for a noisy gradient.
    """

    name: str
    lambdas: tuple[float, float]
    uses_mse: bool = False
    calibrates: bool = False
    refining_rate: float = 1.0


class Metric(NamedTuple):
    """One measure of quality.

    Attributes:
        plot_name: The name of its plot's file.
        module_name: In this package. It is None for a function of the user's.
        short_key: Another name for it, in ``--metrics`` and in CompressAI's older curves.
        style: The format of its column.
        exact: The figure, in dB if ``is_similarity``, from which a picture counts as exact.
        is_psnr: It grows without bound as a picture becomes exact.
        is_similarity: It goes from 0 to 1, and is plotted and interpolated in dB.
    """

    title: str
    axis_title: str
    plot_name: str
    module_name: str | None
    short_key: str | None = None
    style: str = ".2f"
    smallest_side: int = 1
    exact: float = math.inf
    is_psnr: bool = False
    is_similarity: bool = False
    lower_is_better: bool = False
    loss: Loss | None = None

    @property
    def module(self) -> Any:
        return import_late(f"torch_rcc.metrics.{self.module_name}")


# By their keys in an evaluation's results. The ranges of lambda start and end with CompressAI's models, or with ours.
METRICS = {
    PSNR: Metric(
        "PSNR",
        "RGB PSNR (dB)",
        "rate-distortion.png",
        "mse",
        short_key="psnr",
        exact=EXACT_DB,
        is_psnr=True,
        loss=Loss(MSE, (0.0018, 0.53), uses_mse=True, calibrates=True),
    ),
    MS_SSIM: Metric(
        "MS-SSIM",
        "RGB MS-SSIM (dB)",
        "rate-ms-ssim.png",
        "ms_ssim",
        short_key="ms-ssim",
        style=".4f",
        smallest_side=161,  # five scales of an 11-pixel window
        exact=70,
        is_similarity=True,
        loss=Loss("ms-ssim", (2.4, 220), calibrates=True),
    ),
    "ssimulacra2": Metric(
        "SSIMULACRA2",
        "SSIMULACRA2",
        "rate-ssimulacra2.png",
        "ssimulacra2",
        smallest_side=8,
        exact=99.99,
        loss=Loss("ssimulacra2", (0.0018, 0.53), uses_mse=True, refining_rate=0.4),
    ),
    "psnr-y": Metric("PSNR-Y", "Y PSNR (dB)", "rate-psnr-y.png", "psnr_y", exact=EXACT_DB, is_psnr=True),
    "psnr-yuv": Metric(
        "PSNR-YUV", "YUV PSNR, 6:1:1 (dB)", "rate-psnr-yuv.png", "psnr_yuv", exact=EXACT_DB, is_psnr=True
    ),
}
LOSSES = {metric.loss.name: metric.loss for metric in METRICS.values() if metric.loss}
METRIC_OF_LOSS = {metric.loss.name: metric for metric in METRICS.values() if metric.loss}
CALIBRATED_LOSSES = [name for name, loss in LOSSES.items() if loss.calibrates]
