"""Generated crops of what photos lack: text, charts, flat areas, stars, saturated detail and fine patterns."""

import string
from collections.abc import Callable
from functools import cache
from pathlib import Path
from random import Random

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor

from torch_rcc.training.patterns import patterned

Colour = tuple[int, int, int]
Painter = Callable[[Image.Image, Random], Image.Image]
_WHITE, _BLACK = (255, 255, 255), (0, 0, 0)
_FONTS = (
    "DejaVuSans",
    "DejaVuSans-Bold",
    "DejaVuSansMono",
    "DejaVuSerif",
    "DejaVuSerif-Italic",
    "STIXGeneral",
    "cmss10",
)
_LETTERS = 3 * "etaoinsrhl" + 2 * string.ascii_lowercase + string.ascii_uppercase[::3] + "0123456789.,:()-"


def with_graphics(crop: Tensor, painter: Painter | None = None) -> Tensor:
    """Return a generated crop, uint8 of shape ``(3, H, W)`` like the photo ``crop``, which it may show.

    Its kind is random, unless ``painter`` is given. It depends on torch's generator alone.
    """
    random = Random(int(torch.randint(2**62, ())))
    photo = Image.fromarray(crop.permute(1, 2, 0).contiguous().numpy())
    if painter is None:
        (painter,) = random.choices(list(PAINTERS), list(PAINTERS.values()))
    return torch.tensor(np.asarray(painter(photo, random))).permute(2, 0, 1)


@cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # for its fonts, which are the same on every machine

    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"), size)


def _colour(random: Random) -> Colour:
    """Return a random colour. Half of them lie on an edge of the RGB cube."""
    levels = [random.randrange(256) for _ in range(3)]
    if random.random() < 0.5:
        levels[:2] = random.choices((0, 255), k=2)
        levels[2] = random.choice((0, 255, levels[2]))
        random.shuffle(levels)
    return levels[0], levels[1], levels[2]


def _page(photo: Image.Image, random: Random) -> tuple[Image.Image, Colour]:
    """Return a blank page, and the black or white that shows on it."""
    grey = random.randrange(256)
    (colour,) = random.choices([_WHITE, _BLACK, (grey, grey, grey), _colour(random)], [5, 2.5, 1, 1.5])
    return Image.new("RGB", photo.size, colour), _BLACK if sum(colour) > 380 else _WHITE


def _box(image: Image.Image, random: Random) -> tuple[int, int, int, int]:
    """Return a rectangle that may run past the edges."""
    width, height = (random.randint(side // 4, side) for side in image.size)
    left, top = (
        random.randint(-width // 2, image.width - width // 2),
        random.randint(-height // 2, image.height - height // 2),
    )
    return left, top, left + width, top + height


def _write(image: Image.Image, random: Random, ink: Colour, most_lines: int) -> None:
    draw, (left, top, right, _) = ImageDraw.Draw(image), _box(image, random)
    draw.fontmode = "1" if random.random() < 0.15 else "L"
    size = round(9 * 4 ** (random.random() ** 2))
    font = _font(random.choice(_FONTS), size)
    for line in range(random.randint(1, most_lines)):
        words = (
            "".join(random.choices(_LETTERS, k=random.randint(1, 8))) for _ in range(1 + (right - left) // (3 * size))
        )
        draw.text(
            (left, top + line * round(1.4 * size)),
            " ".join(words),
            _colour(random) if random.random() < 0.5 else ink,
            font,
        )


def _text(photo: Image.Image, random: Random) -> Image.Image:
    page, ink = _page(photo, random)
    for _ in range(random.choice((0, 0, 1, 2))):  # the panels of a screenshot
        ImageDraw.Draw(page).rectangle(_box(page, random), _colour(random), random.choice((None, ink)))
    for _ in range(random.randint(1, 2)):
        _write(page, random, ink, 7)
    return page


def _caption(photo: Image.Image, random: Random) -> Image.Image:
    _write(photo, random, random.choice((_WHITE, _BLACK)), 3)
    return photo


def _chart(photo: Image.Image, random: Random) -> Image.Image:
    page, ink = _page(photo, random)
    zoom = random.choice((1, 2, 2))  # drawing large and reducing smooths the edges
    side = zoom * page.width
    large = page.resize((side, zoom * page.height))
    draw, spacing = ImageDraw.Draw(large), zoom * random.randint(16, 80)
    if random.random() < 0.5:
        for place in range(random.randrange(spacing), side, spacing):
            draw.line([(place, 0), (place, side)], (176, 176, 176), zoom)
            draw.line([(0, place), (side, place)], (176, 176, 176), zoom)
    for _ in range(random.randint(1, 3)):
        colour, height = _colour(random), random.uniform(0, side)
        style, dot, points = random.randrange(3), zoom * random.randint(1, 4), []
        for x in range(0, side + spacing, spacing // 2):
            height += random.gauss(0, spacing / 2)
            points.append((x, height))
        if style == 0:
            draw.line(points, colour, random.randint(1, 3 * zoom))
        elif style == 1:
            for x, y in points:
                draw.ellipse((x - dot, y - dot, x + dot, y + dot), colour)
        else:
            for x, y in points[::2]:
                draw.rectangle((x, min(y, side), x + spacing // 2, side), colour)
    page = large.reduce(zoom)
    _write(page, random, ink, 2)
    return page


def _cut_out(photo: Image.Image, random: Random) -> Image.Image:
    """Return a piece of the photo on a plain background."""
    mask = Image.new("L", photo.size)
    draw = ImageDraw.Draw(mask)
    (draw.ellipse if random.random() < 0.5 else draw.rectangle)(_box(photo, random), 255)
    return Image.composite(
        photo, _page(photo, random)[0], mask.filter(ImageFilter.GaussianBlur(random.choice((0, 0.7, 3))))
    )


def _stars(photo: Image.Image, random: Random) -> Image.Image:
    generator = np.random.default_rng(random.getrandbits(64))
    count, stars = round(4 * 40 ** random.random()), np.zeros((photo.height, photo.width, 3), np.uint8)
    brightness = generator.uniform(40, 255, (count, 1)) * generator.uniform(random.choice((0.6, 1)), 1, (count, 3))
    stars[generator.integers(photo.height, size=count), generator.integers(photo.width, size=count)] = brightness
    blur = random.choice((0, 0, 0.5, 0.9))
    light = np.asarray(Image.fromarray(stars).filter(ImageFilter.GaussianBlur(blur))) * (1 + 6 * blur**2)
    sky = random.choice((0, 1)) * (generator.uniform(0, 25, 3) + np.asarray(photo) * random.uniform(0, 0.1))
    grain = generator.normal(0, random.choice((0, 1, 2)), stars.shape)
    return Image.fromarray((light + sky + grain).round().clip(0, 255).astype(np.uint8))


def _palette(photo: Image.Image, random: Random) -> Image.Image:
    """Return the photo with a patch of dithering or of pixel art in it."""
    zoom = random.choice((1, 2, 3, 4, 6))
    palette = Image.new("P", (1, 1))
    palette.putpalette([level for _ in range(random.randint(3, 24)) for level in _colour(random)])
    dither = random.choice((Image.Dither.NONE, Image.Dither.FLOYDSTEINBERG))
    art = photo.reduce(zoom).quantize(palette=palette, dither=dither).convert("RGB")
    left, top, right, bottom = _box(photo, random)
    patch = art.resize((zoom * art.width, zoom * art.height), Image.Resampling.NEAREST)
    photo.paste(patch.crop((0, 0, (right - left) // 2, (bottom - top) // 2)), (left, top))
    return photo


def fine_pattern(photo: Image.Image, random: Random) -> Image.Image:
    """Return a pattern that changes from pixel to pixel. It fills the crop, or a box on the photo or on a page."""
    pattern = patterned(photo, np.random.default_rng(random.getrandbits(64)))
    if random.random() < 0.75:
        return pattern
    background = photo if random.random() < 0.6 else _page(photo, random)[0]
    box = _box(photo, random)
    mask = Image.new("L", photo.size)
    ImageDraw.Draw(mask).rectangle(box, 255)
    return Image.composite(pattern, background, mask)


PAINTERS: dict[Painter, float] = {  # with how often each is chosen, relative to the others
    _text: 0.33,
    _caption: 0.1,
    _chart: 0.15,
    _cut_out: 0.18,
    _stars: 0.12,
    _palette: 0.12,
    fine_pattern: 0.25,
}
