"""Random changes that make many training crops of one: flips, swapped colours and changes of tone.

Crops are uint8, of shape ``(batch, planes, H, W)``.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torchvision.transforms import v2

_MIRRORED_SHARE, _UPSIDE_DOWN_SHARE, _SWAPPED_SHARE, _GREY_SHARE = 0.5, 0.2, 0.05, 0.02
_MOST_LOG_GAMMA, _MOST_GAIN_CHANGE = 0.2, 0.07


def variation_of_one_crop(planes: int) -> Callable[[Tensor], Tensor]:
    """Return the function that flips one crop at random, and now and then swaps or removes its colours."""
    flips = [v2.RandomHorizontalFlip(_MIRRORED_SHARE), v2.RandomVerticalFlip(_UPSIDE_DOWN_SHARE)]
    colours = [v2.RandomApply([v2.RandomChannelPermutation()], _SWAPPED_SHARE), v2.RandomGrayscale(_GREY_SHARE)]
    return v2.Compose(flips + colours if planes == 3 else flips)


def varied_on_device(crops: Tensor, recolour_share: float) -> Tensor:
    """Apply ``variation_of_one_crop`` and ``recoloured`` to each crop of a batch, with no choice made on the host."""
    crops = _for_some(_MIRRORED_SHARE, crops.flip(3), crops)
    crops = _for_some(_UPSIDE_DOWN_SHARE, crops.flip(2), crops)
    if crops.shape[1] == 3:
        orders = torch.rand(len(crops), 3, 1, 1, device=crops.device).argsort(1)
        crops = _for_some(_SWAPPED_SHARE, crops.gather(1, orders.expand_as(crops)), crops)
        crops = _for_some(_GREY_SHARE, v2.functional.rgb_to_grayscale(crops), crops)
    return recoloured(crops, recolour_share)


def recoloured(crops: Tensor, share: float) -> Tensor:
    """Give a ``share`` of the crops a random gamma, and a random gain on each colour. Any alpha plane stays."""
    if not share:
        return crops
    colours = crops[:, : 3 if crops.shape[1] >= 3 else 1]
    spread = 2 * torch.rand(len(crops), 1 + colours.shape[1], 1, 1, device=crops.device) - 1
    gammas, gains = (_MOST_LOG_GAMMA * spread[:, :1]).exp(), 1 + _MOST_GAIN_CHANGE * spread[:, 1:]
    changed = (255 * gains * (colours / 255) ** gammas).round().clamp(0, 255).to(torch.uint8)
    return torch.cat([_for_some(share, changed, colours), crops[:, colours.shape[1] :]], dim=1)


def texture_of(crops: Tensor) -> Tensor:
    """Return how much each crop changes from one pixel to the next, on average."""
    return crops[:, min(1, crops.shape[1] - 1), ::4].float().diff().abs().mean((1, 2))


def _for_some(share: float, changed: Tensor, crops: Tensor) -> Tensor:
    return torch.where(torch.rand(len(crops), 1, 1, 1, device=crops.device) < share, changed, crops)
