"""X PixMap files, whose colours may have 4 to 16 bits, or names."""

import re

import numpy as np
from PIL import Image, ImageColor

from torch_rcc.pictures.samples import image_of
from torch_rcc.pictures.source import DEPTH_NOTE, Source

_COMMENT_OR_STRING = re.compile(r'/\*.*?\*/|"([^"]*)"', re.DOTALL)
_VISUALS = ("c", "g", "g4", "m")  # a colour's forms for ever poorer displays
_X11_COLOURS = {"gray": "#bebebe", "green": "#00ff00", "maroon": "#b03060", "purple": "#a020f0"}  # these differ in CSS


def accepts(head: bytes) -> bool:
    return head.startswith(b"/* XPM */")


def read(source: Source) -> Image.Image:
    header, *lines = filter(None, _COMMENT_OR_STRING.findall(source.read().decode("latin-1")))
    width, height, count, length = map(int, header.split()[:4])
    source.check_size(width, height)
    places = {line[:length]: place for place, line in enumerate(lines[:count])}
    palette = np.array([_colour(line[length:], source) for line in lines[:count]], np.uint8)
    rows = lines[count : count + height]
    if len(rows) < height or min(map(len, rows)) < width * length:
        raise EOFError("the file is truncated")
    pixels = palette[[[places[row[at : at + length]] for at in range(0, width * length, length)] for row in rows]]
    mode = ("L" if (palette[:, :3] == palette[:, :1]).all() else "RGB") + ("" if palette[:, 3].all() else "A")
    return image_of(pixels[..., ["RGBA".index(band) for band in mode.replace("L", "R")]], mode)


def _colour(text: str, source: Source) -> tuple[int, ...]:
    parts = re.split(r"(?:^|\s)(c|g4?|m|s)\s", text)
    forms = dict(zip(parts[1::2], parts[2::2], strict=True))
    name = "".join(next(forms[visual] for visual in _VISUALS if visual in forms).lower().split()).replace(
        "grey", "gray"
    )
    if name == "none":
        return 0, 0, 0, 0
    if re.fullmatch(r"#(?:[0-9a-f]{3}){1,4}", name):
        digits = len(name) // 3
        if digits > 2:
            source.note_loss(DEPTH_NOTE)
        return *(
            round(255 * int(name[at : at + digits], 16) / (16**digits - 1)) for at in range(1, len(name), digits)
        ), 255
    if percent := re.fullmatch(r"gray(100|\d\d?)", name):
        return *[int(2.55 * int(percent[1]) + 0.5)] * 3, 255
    try:
        return *ImageColor.getrgb(_X11_COLOURS.get(name, name))[:3], 255
    except ValueError:
        raise NotImplementedError(f"the colour name {name!r}") from None
