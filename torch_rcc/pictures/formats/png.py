"""PNG: the low bytes of 16-bit colour, colour keys at their own depth, the chunks of HDR, and text."""

import io
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from PIL import Image

from torch_rcc.pictures.colour import SIGNAL_CHUNKS
from torch_rcc.pictures.records import DROPPED, PNG_TEXTS, PNG_TIME, RECORDS
from torch_rcc.pictures.samples import eight_bit, with_colour_key
from torch_rcc.pictures.source import Source, check_single_frame
from torch_rcc.support.forks import import_late

_MODES = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}  # by colour type
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_TEXTS_THAT_ARE_READ = (b"XML:com.adobe.xmp\0", b"Raw profile type exif\0", b"Raw profile type APP1\0")
_KNOWN_CHUNKS = {"IHDR", "PLTE", "IDAT", "IEND", "tRNS", "gAMA", "cHRM", "sRGB", "iCCP", "pHYs", "sBIT"}
_KNOWN_CHUNKS |= {"acTL", "fcTL", *SIGNAL_CHUNKS}


def accepts(head: bytes) -> bool:
    return head.startswith(_SIGNATURE)


def read(source: Source) -> Image.Image:
    chunks, for_pillow, kept, dropped = dict[str, bytes](), list[bytes](), [], []
    for name, chunk in _chunks_in(source.read()):
        chunks.setdefault(name, chunk[8:-4][:64])
        is_text = name in (*PNG_TEXTS, PNG_TIME)
        if name == "eXIf" or (is_text and chunk.startswith(_TEXTS_THAT_ARE_READ, 8)):
            for_pillow.insert(1, chunk)  # before the pixels, where Pillow reads it without decoding them
        elif is_text:  # Pillow would take a keyword such as "gamma" for the chunk of that name
            kept.append((name, chunk[8:-4]))
        else:
            for_pillow.append(chunk)
            if name not in _KNOWN_CHUNKS:
                dropped.append(f"the {name} chunk")
    source = replace(source, file=io.BytesIO(b"".join([_SIGNATURE, *for_pillow])))
    image = source.by_pillow()
    check_single_frame(image)
    image.info.update({RECORDS: kept, DROPPED: dropped})
    depth, mode = chunks["IHDR"][8], _MODES.get(chunks["IHDR"][9], "P")
    image.info.update({name: chunks[name] for name in SIGNAL_CHUNKS if name in chunks})
    if mode == "L" and depth in (2, 4) and "tRNS" in chunks:
        image.info["transparency"] = (chunks["tRNS"][1] % 2**depth) * (255 // (2**depth - 1))
    if depth < 16:
        return image
    # Pillow would keep only the high byte of colour. libpng turns a colour key into alpha, which is done here.
    values, info = np.atleast_3d(import_late("imagecodecs").png_decode(source.read()))[..., : len(mode)], image.info
    if (key := info.pop("transparency", None)) is not None:
        values, mode = with_colour_key(values, key, 65535), f"{mode}A"
    result = eight_bit(values, 65535, mode, source)
    result.info = info
    return result


def _chunks_in(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield each chunk's name and all of its bytes. The last may be cut short."""
    place, name = len(_SIGNATURE), ""
    while len(data) >= place + 8 and name != "IEND":
        size, name = int.from_bytes(data[place : place + 4]), data[place + 4 : place + 8].decode("latin-1")
        yield name, data[place : place + 12 + size]
        place += 12 + size
