"""The file of a picture at a given quality."""

import math
from collections.abc import Sequence

from PIL import Image

from torch_rcc.adapter import Rate
from torch_rcc.codecs.image.file_encoder import EncodedFile, FileEncoder, encode_together
from torch_rcc.pictures.difference import worst_part

MOST_ATTEMPTS, _REFINED_ATTEMPTS = 12, 4
SMALL_FILE_BYTES = 4096  # below this, samples differ in size by a good part of what refining gains
_TINY_PIXELS = 64 * 64  # below this, samples differ in PSNR by as much as qualities do
_QUALITIES_PER_BATCH = 4
_MOST_GRAPHIC_COLOURS = 256
_PIXELS_PER_COLOUR = 4  # at the least, in a graphic; any tiny photo has few colours
_ALWAYS_CHEAP_BYTES = 1024
_RUINOUS_DB = 27
# From this quality on, a file of the shipped models is meant to look lossless. In 144 of their training photos, the
# worst part then has 32.6 dB.
_LOOKS_LOSSLESS, _FAR_OFF_DB = 10, 30
_FAR_OFF_AT_BEST_DB = 20  # for the highest quality of a model that stops lower. That of compact-v1 gives them 24.3


def at_quality(encoder: FileEncoder, rate: Rate, steps: int) -> EncodedFile:
    """Return the model's file, or the lossless one. A refined file must be no larger and have no more distortion."""
    if graphic := _ruined_graphic(encoder):
        return graphic
    plain = _no_worse_than_below(encoder, rate) if is_tiny(encoder) else encoder.or_lossless(encoder.at(rate))
    if not steps or plain.is_lossless:
        return plain
    offsets, is_small = encoder.refine(plain.rate, steps), len(plain) < SMALL_FILE_BYTES
    attempts, limit = range(MOST_ATTEMPTS if is_small else _REFINED_ATTEMPTS), plain.distortion()
    refined = (encoder.at(plain.rate, attempt, offsets) for attempt in attempts)
    better = (file for file in refined if len(file) <= len(plain) and file.distortion() <= limit)
    return min(better, key=len, default=plain) if is_small else next(better, plain)


def encode_ahead(encoders: Sequence[FileEncoder], rate: Rate, has_target: bool) -> None:
    """Make, in batches, the files with which ``at_quality`` or a search for a target will start.

    A tiny picture needs a file at each whole quality up to ``rate``. Where one batch can hold several qualities, they
    go in fixed groups. A file then does not depend on the quality that was asked for, even in its rounding errors.
    """
    tiny = [encoder for encoder in encoders if is_tiny(encoder)]
    if len(others := [(encoder, rate) for encoder in encoders if not is_tiny(encoder)]) > 1:
        encode_together(others)
    if tiny:
        whole = [each for each in tiny[0].rates.all() if each.quality == int(each.quality)]
        size = _QUALITIES_PER_BATCH if tiny[0].engine.adapter.is_all_ours else 1
        for first in range(0, len(whole) if has_target else max(math.ceil(rate.quality), 1), size):
            wanted = [(encoder, each) for encoder in tiny for each in whole[first : first + size]]
            encode_together(wanted, measures=has_target or rate != whole[0])


def is_tiny(encoder: FileEncoder) -> bool:
    return encoder.planes[..., 0].size < _TINY_PIXELS


def _ruined_graphic(encoder: FileEncoder) -> EncodedFile | None:
    """Return the lossless file of a colour graphic, if that is cheap and the model would ruin the picture.

    A model of photos does badly on pixel art. The test is a PSNR under 27 dB at the default quality, whatever quality
    was asked for, so that a higher one never gives a worse picture.
    """
    most_colours = min(_MOST_GRAPHIC_COLOURS, encoder.planes[..., 0].size // _PIXELS_PER_COLOUR)
    if encoder.picture.colour != "colour" or not Image.fromarray(encoder.picture.pixels).getcolors(most_colours):
        return None
    usual = encoder.at(encoder.rates.choose())
    lossless = encoder.lossless_within(max(2 * len(usual), _ALWAYS_CHEAP_BYTES))
    return lossless if lossless and usual.psnr_db < _RUINOUS_DB else None


def _no_worse_than_below(encoder: FileEncoder, rate: Rate) -> EncodedFile:
    """Return a file whose PSNR is at least that of this function's file for any lower rate.

    A whole quality takes the best file of the whole qualities up to it. A fraction is found by bisection, in which each
    file must lie between those at the two ends, or give way to the nearer one.
    """
    rates = encoder.rates.all()
    place, low = rates.index(rate), 0
    lower = encoder.or_lossless(encoder.at(rates[low]))
    for high in (number for number, each in enumerate(rates) if number and each.quality == int(each.quality)):
        if low == place or lower.is_lossless:
            break
        upper = max(encoder.or_lossless(encoder.at(rates[high])), lower, key=lambda file: file.psnr_db)
        while low < place < high:
            middle = (low + high) // 2
            file = encoder.or_lossless(encoder.at(rates[middle]))
            if file.psnr_db < lower.psnr_db:
                file = lower
            elif file.psnr_db > upper.psnr_db:
                file = upper
            if middle <= place:
                low, lower = middle, file
            else:
                high, upper = middle, file
        if high <= place:
            low, lower = high, upper
    return lower


def remark_on_far_off_part(file: EncodedFile, highest_quality: int) -> str | None:
    """Return a remark if a file that is meant to look lossless, or is its model's best, is far off in some part.

    That takes a decoding.
    """
    if file.is_lossless or file.rate.quality < min(_LOOKS_LOSSLESS, highest_quality):
        return None
    part = worst_part(*file.original_and_decoded())
    if part.psnr_db >= (_FAR_OFF_DB if file.rate.quality >= _LOOKS_LOSSLESS else _FAR_OFF_AT_BEST_DB):
        return None
    return (
        f"the model fails on a part of this picture: around x = {part.x}, y = {part.y} it comes back at only "
        f"{part.psnr_db:.1f} dB. --lossless, or lossless=True, keeps it"
    )
