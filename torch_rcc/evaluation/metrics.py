"""Distortion between two 8-bit pictures of shape ``(height, width, 3)``."""

import torch
from pytorch_msssim import ms_ssim as _ms_ssim

from torch_rcc.pictures.difference import psnr_db as psnr_db
from torch_rcc.pictures.picture import Pixels

SMALLEST_MS_SSIM_SIDE = 161  # five scales of an 11-pixel window


def ms_ssim(original: Pixels, decoded: Pixels) -> float | None:
    """Return None for a picture that is too small to have one."""
    if min(original.shape[:2]) < SMALLEST_MS_SSIM_SIDE:
        return None
    return float(_ms_ssim(*(torch.tensor(pixels).permute(2, 0, 1)[None].float() for pixels in (original, decoded))))
