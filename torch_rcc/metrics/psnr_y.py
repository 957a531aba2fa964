"""The PSNR of the luma."""

from torch_rcc.metrics.psnr_yuv import plane_psnrs
from torch_rcc.pictures.picture import Pixels


def figure(original: Pixels, decoded: Pixels) -> float:
    return plane_psnrs(original, decoded)[0]
