"""SSIMULACRA2 (Jon Sneyers, Cloudinary; version 2.1), as a score and as a training loss.

Both pictures are halved five times in linear light, and each scale is taken to JPEG XL's XYB colour space. Three maps
compare them there: a form of SSIM, edges that were added, and edges that were lost. The error is a weighted sum of the
maps' 1-norms and 4-norms. The constants are those that the metric's author published.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_rcc.metrics import mse
from torch_rcc.metrics.distortions import as_batch
from torch_rcc.pictures.picture import Pixels
from torch_rcc.support.devices import constant
from torch_rcc.support.precision import in_full_precision

_SCALES, _SMALLEST_HALVED_SIDE = 6, 8
_STABILISER = 0.0009  # SSIM's second constant
_CONE_MIXTURES = ((0.30, 0.622, 0.078), (0.23, 0.692, 0.078), (0.24342269, 0.20476744, 0.55180987))
_CONE_BIAS = 0.0037930733
_CONES_TO_XYB = ((7.0, -7.0, 0.0), (0.5, 0.5, 0.0), (-0.5, -0.5, 1.0))  # with each plane stretched to about [0, 1]
_XYB_OFFSETS = (0.42, 0.01, 0.55)
# The impulse response of libjxl's recursive Gaussian of sigma 1.5, from the centre outwards. It ends there exactly.
_BLUR_TAPS = (0.26462110549, 0.21292859201, 0.10933537278, 0.03601111466, 0.00941436781)
# One row for each scale of X, then of Y, then of B. Columns: the 1-norms of the three maps, then their 4-norms.
_WEIGHTS = (
    (0, 0.0007376607, 0, 0, 0.0007793482, 0),
    (0, 0.0004371156, 0, 1.104173, 0.0006628483, 0.0001523163),
    (0, 0.001640644, 0, 1.842246, 11.44117, 0),
    (0.0007989109, 0.0001768164, 0, 1.878759, 10.94907, 0),
    (0.0007289347, 0.9677937, 0, 0.0001400342, 0.9981767, 0.0003194976),
    (0.0004550992, 0, 0, 0.001364877, 0, 0),
    (0, 0, 0, 7.46689, 0, 17.44583),
    (0.0006235602, 0, 0, 6.683678, 0.0003772441, 1.02789),
    (225.2052, 0, 0, 19.21324, 0.001140152, 0.001237756),
    (176.3932, 0, 0, 24.43301, 0.285208, 0.0004485437),
    (0, 0, 0, 34.77906, 44.83563, 0),
    (0, 0, 0, 0, 0, 0),
    (0, 0.0008680557, 0, 0, 0, 0),
    (0, 0.0005313192, 0, 0.0001653381, 0, 0),
    (0, 0, 0, 0.0004179172, 0.001729083, 0),
    (0.002082701, 0, 0, 8.826983, 23.19243, 0),
    (95.10805, 0.9863978, 0.9834383, 0.001228641, 171.2667, 0.9807859),
    (0, 0, 0, 0.0005130065, 0, 0.0001085406),
)
_NEGLIGIBLE_WEIGHT = 0.01  # the loss skips a plane whose weights are all smaller, which halves its time
_TINY = 1e-20  # keeps the gradient of a 4-norm finite where a map is 0
_MSE_SHARE = 0.42  # of the cost. The metric all but ignores fine colour detail, and the MSE keeps that faithful
# The weight of the error at a lambda of 0.0033, and its power in lambda. With these, a lambda gives files of about the
# size that it gives for the MSE.
_ERROR_WEIGHT, _ERROR_LAMBDA, _ERROR_POWER = 0.011, 0.0033, 1.158
_USUAL_LAMBDA = 0.015  # the blend changes little with lambda, so this serves where none is known


def figure(original: Pixels, decoded: Pixels) -> float:
    return float(ssimulacra2_score(as_batch(decoded), as_batch(original)))


def distortion(x_hat: Tensor, x: Tensor) -> Tensor:
    return cost(x_hat, x, _USUAL_LAMBDA, _USUAL_LAMBDA * 255**2 * mse.distortion(x_hat, x))


def cost(x_hat: Tensor, x: Tensor, lambdas: Tensor | float, mse_cost: Tensor) -> Tensor:
    """Return a blend of ``mse_cost`` and this metric's error."""
    weights = _ERROR_WEIGHT * (lambdas / _ERROR_LAMBDA) ** _ERROR_POWER
    errors = in_full_precision(ssimulacra2_error, x_hat[:, :3], x[:, :3])
    return _MSE_SHARE * mse_cost + (1 - _MSE_SHARE) * weights * errors


def ssimulacra2_score(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the score of each picture: 100 if exact, 90 if visually lossless, 70 for high and 50 for medium quality.

    Both tensors are sRGB in [0, 1], of shape ``(batch, 1 or 3, H, W)``, with sides of at least 8.
    """
    pairs = zip(_pyramid(x_hat), _pyramid(x), strict=True)
    norms = torch.stack([_norms(decoded, original, black_border=True) for decoded, original in pairs], 2).flatten(1)
    # With fewer than six scales, the reference tool still takes the weights one after another.
    error = 0.95623826 * (norms * norms.new_tensor(_WEIGHTS).flatten()[: norms.shape[1]]).sum(1)
    error = 2.32676564 * error - 0.02088452118 * error**2 + 6.248496626e-05 * error**3
    return 100 - 10 * error.clamp_min(0) ** 0.62763365


def ssimulacra2_error(x_hat: Tensor, x: Tensor) -> Tensor:
    """Return the weighted sum behind the score of each picture: 0 if exact, and about 2.7 at a score of 70.

    The score blurs against a black border, which hides errors near it. That is a large part of a training crop, so
    here the blur averages over the pixels that exist.
    """
    error = x.new_zeros(len(x))
    for scale, (decoded, original) in enumerate(zip(_pyramid(x_hat), _pyramid(x), strict=True)):
        rows = _WEIGHTS[scale::_SCALES]
        if planes := [plane for plane, row in enumerate(rows) if max(row) > _NEGLIGIBLE_WEIGHT]:
            decoded, original = (torch.stack([each[:, plane] for plane in planes], 1) for each in (decoded, original))
            norms = _norms(decoded, original, black_border=False)
            error = error + (norms * constant(tuple(rows[plane] for plane in planes), norms)).sum((1, 2))
    return error


def _pyramid(picture: Tensor) -> Iterator[Tensor]:
    """Yield the picture in XYB at each scale."""
    picture = picture.clamp(0, 1).expand(-1, 3, -1, -1).contiguous()
    light = torch.where(picture <= 0.04045, picture / 12.92, (((picture + 0.055) / 1.055).log() * 2.4).exp())
    cones = _mixed(light, _CONE_MIXTURES) + _CONE_BIAS
    for _ in range(_SCALES):
        responses = (cones.log() / 3).exp() - _CONE_BIAS ** (1 / 3)
        yield _mixed(responses, _CONES_TO_XYB) + constant(_XYB_OFFSETS, responses).view(3, 1, 1)
        if min(cones.shape[2:]) < _SMALLEST_HALVED_SIDE:
            return
        cones = F.avg_pool2d(cones, 2, ceil_mode=True)


def _mixed(planes: Tensor, matrix: tuple[tuple[float, ...], ...]) -> Tensor:
    return (constant(matrix, planes).expand(len(planes), 3, 3) @ planes.flatten(2)).view_as(planes)


def _norms(decoded: Tensor, original: Tensor, black_border: bool) -> Tensor:
    """Return the six norms of each plane, in the order of the weights, as ``(batch, planes, 6)``."""
    difference = decoded - original
    moments = _blur(torch.cat([decoded, original, decoded.square() + original.square(), difference.square()]))
    if not black_border:
        moments = moments / _blur(torch.ones_like(original[:1, :1]))
    decoded_mean, original_mean, squares, squared_difference = moments.chunk(4)
    shift = (decoded_mean - original_mean).square()
    variances = squares - decoded_mean.square() - original_mean.square()
    structure_lost = (squared_difference - shift) / (variances + _STABILISER)
    edge_change = (1 + (decoded - decoded_mean).abs()) / (1 + (original - original_mean).abs()) - 1
    maps = [part.relu() for part in (shift + structure_lost * (1 - shift), edge_change, -edge_change)]
    fourth_powers = torch.stack([part.square().square().mean((2, 3)) for part in maps], 2)
    four_norms = (fourth_powers + _TINY) ** 0.25 * (fourth_powers > 0)
    return torch.cat([torch.stack([part.mean((2, 3)) for part in maps], 2), four_norms], 2)


def _blur(planes: Tensor) -> Tensor:
    """Blur every plane of ``(batch, planes, H, W)``, with zeros beyond its border."""
    count, reach = planes.shape[0] * planes.shape[1], len(_BLUR_TAPS) - 1
    taps = constant((*_BLUR_TAPS[:0:-1], *_BLUR_TAPS), planes).repeat(count, 1, 1, 1)
    blurred = planes.reshape(1, count, *planes.shape[2:])
    blurred = F.conv2d(blurred, taps, padding=(0, reach), groups=count)
    return F.conv2d(blurred, taps.mT, padding=(reach, 0), groups=count).view_as(planes)
