"""The MSE as a recipe's ``blank_lambda`` weighs it, which keeps areas of pure white or black clean."""

import torch
import torch.nn.functional as F
from torch import Tensor

_BLANK_BLOCK = 8  # a pixel is blank if the 3 x 3 blocks around it are all white, or all black
_BLANK_MARGIN = 3 / 255  # how far past the range blank pixels are aimed, so that clipping removes their noise


def clipped_cost(x_hat: Tensor, x: Tensor, lambdas: Tensor, blank_lambda: float) -> Tensor:
    """Return lambda times the MSE. Overshooting white or black is free; blank areas weigh at least ``blank_lambda``."""
    block = (_BLANK_BLOCK, _BLANK_BLOCK * x.shape[1])
    x_hat, x = (image.permute(0, 2, 3, 1).flatten(2)[:, None] for image in (x_hat, x))  # rows of pixels are fastest
    outward = x.floor() - (1 - x).floor()  # 1 where white, -1 where black, else 0
    means = F.avg_pool2d(outward, block)
    blank = torch.maximum(*(-F.max_pool2d(sign * means, 3, stride=1, padding=1) for sign in (1, -1))) == 1
    blank = F.interpolate(blank.float(), x.shape[2:])
    errors = x_hat - torch.addcmul(x, outward, blank, value=_BLANK_MARGIN)
    weights = torch.maximum(lambdas.view(-1, 1, 1, 1), blank_lambda * blank) * (errors.detach() * outward <= 0)
    return (errors.square() * weights).mean((1, 2, 3))
