"""PNG: the low bytes of 16-bit colour, colour keys at their own depth, the chunks of HDR, and text."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image

from torch_rcc.pictures.colour import SIGNAL_CHUNKS
from torch_rcc.pictures.records import DROPPED, PNG_TEXTS, PNG_TIME, RECORDS
from torch_rcc.pictures.samples import eight_bit, with_colour_key
from torch_rcc.pictures.source import Source, check_single_frame

_MODES = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}  # by colour type
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_TEXTS_THAT_ARE_READ = (b"XML:com.adobe.xmp\0", b"Raw profile type exif\0", b"Raw profile type APP1\0")
_KNOWN_CHUNKS = {"IHDR", "PLTE", "IDAT", "IEND", "tRNS", "gAMA", "cHRM", "sRGB", "iCCP", "pHYs", "eXIf", "sBIT"}
_KNOWN_CHUNKS |= {"acTL", "fcTL", *PNG_TEXTS, *SIGNAL_CHUNKS}


def accepts(head: bytes) -> bool:
    return head.startswith(_SIGNATURE)


def read(source: Source) -> Image.Image:
    """Pillow is not shown the text, since it would take a keyword such as ``gamma`` for the chunk of that name."""
    data, chunks, pieces, kept, dropped = source.read(), dict[str, bytes](), [], [], []
    start = place = len(_SIGNATURE)
    while len(data) >= place + 12 and "IEND" not in chunks:
        size, name = int.from_bytes(data[place : place + 4]), data[place + 4 : place + 8].decode("latin-1")
        chunks.setdefault(name, data[place + 8 : place + 8 + min(size, 64)])
        if name in (*PNG_TEXTS, PNG_TIME) and not data.startswith(_TEXTS_THAT_ARE_READ, place + 8):
            kept.append((name, data[place + 8 : place + 8 + size]))
            pieces.append(data[start:place])
            start = place + 12 + size
        elif name not in _KNOWN_CHUNKS:
            dropped.append(f"the {name} chunk")
        place += 12 + size
    source = replace(source, file=io.BytesIO(b"".join([_SIGNATURE, *pieces, data[start:]])))
    check_single_frame(image := source.by_pillow())
    image.info.update({RECORDS: kept, DROPPED: dropped})
    depth, mode = chunks["IHDR"][8], _MODES.get(chunks["IHDR"][9], "P")
    image.info.update({name: chunks[name] for name in SIGNAL_CHUNKS if name in chunks})
    if mode == "L" and depth in (2, 4) and "tRNS" in chunks:
        image.info["transparency"] = (chunks["tRNS"][1] % 2**depth) * (255 // (2**depth - 1))
    if depth < 16:
        return image
    values = _deep_samples(image, mode, source)
    info = dict(image.info)  # now that it is loaded, with the chunks after the pixels
    if (key := info.pop("transparency", None)) is not None:
        values, mode = with_colour_key(values, key, 65535), f"{mode}A"
    result = eight_bit(values, 65535, mode, source)
    result.info = info
    return result


def _deep_samples(image: Image.Image, mode: str, source: Source) -> np.ndarray:
    """Pillow keeps the high byte of colour. Told that the bytes lie otherwise, it keeps the low one."""
    high = np.atleast_3d(np.asarray(image))
    if mode == "L":
        return high
    other = source.by_pillow()
    other.tile = [tile._replace(args="RGBA" if mode == "LA" else f"{mode};16L") for tile in other.tile]  # type: ignore[attr-defined]
    if mode == "LA":
        return np.asarray(other).view(">u2")
    return (high.astype(np.uint16) << 8) | np.asarray(other)
