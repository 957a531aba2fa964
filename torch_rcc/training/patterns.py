"""Generated patterns that change from one pixel to the next: meshes, screens, stripes, halftones and dither.

Photos hold almost nothing at such frequencies, so a model that has seen only photos can ruin them.
Every array here holds floats from 0 to 1, and has the shape ``(height, width, 1 or 3)``.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image

Values = NDArray[np.floating]
_NOISE_LEVELS = (0, 0, 0, 3, 8, 20)  # standard deviations, in 8-bit levels


def patterned(photo: Image.Image, generator: Generator) -> Image.Image:
    """Return a random pattern of the photo's size. It stands alone, lies over the photo, or prints the photo."""
    values = np.asarray(photo) / 255
    if generator.random() < 0.65:
        draw = _MASKS[generator.integers(len(_MASKS))]
        values = _painted(draw(values, generator), values, generator)
    else:
        values = _printed(_subject(values, generator), generator)
    noise_shape = (photo.height, photo.width, _planes(generator))
    noise = generator.normal(0, generator.choice(_NOISE_LEVELS), noise_shape)
    levels = np.broadcast_to(255 * values + noise, (photo.height, photo.width, 3))
    return Image.fromarray(levels.round().clip(0, 255).astype(np.uint8))


def _planes(generator: Generator) -> int:
    """Choose whether something is grey, or differs between red, green and blue."""
    return 1 if generator.random() < 0.6 else 3


def _coordinates(like: Values, generator: Generator) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return each pixel's row and column, counted from a random origin."""
    rows, columns = np.indices((*like.shape[:2], 1))[:2]
    return rows + generator.integers(64), columns + generator.integers(64)


def _checkerboard(like: Values, generator: Generator) -> Values:
    rows, columns = _coordinates(like, generator)
    cell_height, cell_width = generator.choice((1, 1, 1, 1, 1, 2, 2, 3), 2)
    return ((rows // cell_height + columns // cell_width) % 2).astype(float)


def _mesh(like: Values, generator: Generator) -> Values:
    """Return lines of one pixel's width: horizontal, vertical or diagonal, in one direction or crossed."""
    rows, columns = _coordinates(like, generator)
    if generator.random() < 0.25:
        rows, columns = rows + columns, rows - columns
    period = generator.choice((2, 2, 2, 3, 3, 4, 5, 6))
    along, across = rows % period == 0, columns % period == 0
    return (along, across, along | across)[generator.integers(3)].astype(float)


def _screen(like: Values, generator: Generator) -> Values:
    """Return a small tile, repeated, as in the pixels of a display or the colour filters of a sensor."""
    rows, columns = _coordinates(like, generator)
    height, width = generator.choice((1, 2, 2, 2, 3, 4, 8)), generator.choice((2, 2, 2, 3, 4, 8))
    tile = generator.random((height, width, _planes(generator)))
    if generator.random() < 0.7:
        tile = tile.round()
    if generator.random() < 0.5:
        rows, columns = columns, rows
    return tile[rows[..., 0] % height, columns[..., 0] % width]


def _stripes(like: Values, generator: Generator) -> Values:
    """Return soft or hard stripes at any angle, which may bend."""
    rows, columns = _coordinates(like, generator)
    angle, period = generator.uniform(0, np.pi), 1.5 * 4 ** generator.random()
    bend = generator.choice((0, 0, 0.002)) * generator.normal() * (rows**2 + columns**2)
    wave = 0.5 + 0.5 * np.cos(2 * np.pi * ((rows * np.sin(angle) + columns * np.cos(angle)) / period + bend))
    return wave.round() if generator.random() < 0.5 else wave


def _speckle(like: Values, generator: Generator) -> Values:
    speckle = generator.random((*like.shape[:2], _planes(generator)))
    return speckle.round() if generator.random() < 0.5 else speckle


_MASKS: tuple[Callable[[Values, Generator], Values], ...] = (
    _checkerboard,
    _checkerboard,
    _mesh,
    _mesh,
    _screen,
    _screen,
    _stripes,
    _stripes,
    _speckle,
)


def _two_inks(generator: Generator) -> tuple[Values, Values]:
    """Return black and white, two opposite corners of the colour cube, or any two greys or colours."""
    kind = generator.integers(3)
    if kind == 0:
        ink = generator.random(1).round()
        return ink, 1 - ink
    if kind == 1:
        return generator.random(3).round(), generator.random(3).round()
    planes = _planes(generator)
    return generator.random(planes), generator.random(planes)


def _painted(mask: Values, photo: Values, generator: Generator) -> Values:
    """Show a mask in two inks, in one ink over the photo, or added to the photo."""
    ink, paper = _two_inks(generator)
    way = generator.integers(3)
    if way == 0:
        return paper + mask * (ink - paper)
    strength = min(1.0, generator.uniform(0.2, 1.4))
    if way == 1:
        return photo + strength * mask * (ink - photo)
    return photo + strength * (mask - 0.5) * (ink - paper)


def _subject(photo: Values, generator: Generator) -> Values:
    """Return what is to be printed: the photo or a gradient, in colour or in grey."""
    if generator.random() < 0.3:
        ramp = np.linspace(generator.random(3), generator.random(3), photo.shape[1])
        photo = np.broadcast_to(ramp, photo.shape)
    return photo.mean(2, keepdims=True) if generator.random() < 0.5 else photo


def _printed(subject: Values, generator: Generator) -> Values:
    """Reduce each plane to a few levels, by a halftone, by ordered dither or by error diffusion."""
    way = generator.integers(5)
    if way == 0:
        planes = (Image.fromarray((255 * plane).astype(np.uint8)).convert("1") for plane in subject.transpose(2, 0, 1))
        return np.dstack([np.asarray(plane, float) for plane in planes])
    thresholds = _halftone_thresholds(subject, generator) if way < 3 else _bayer_thresholds(subject, generator)
    steps = generator.choice((1, 1, 1, 2, 3, 5))
    return np.floor(subject * steps + thresholds).clip(0, steps) / steps


def _halftone_thresholds(subject: Values, generator: Generator) -> Values:
    """Return a screen of round dots. As in print, each plane's screen has its own angle."""
    rows, columns = _coordinates(subject, generator)
    angles = generator.choice((0, np.pi / 4, generator.uniform(0, np.pi))) + np.pi / 6 * np.arange(subject.shape[2])
    frequency = 2 * np.pi / generator.uniform(2.5, 8)
    along = frequency * (rows * np.sin(angles) + columns * np.cos(angles))
    across = frequency * (rows * np.cos(angles) - columns * np.sin(angles))
    return 0.5 + 0.249 * (np.cos(along) + np.cos(across))


def _bayer_thresholds(subject: Values, generator: Generator) -> Values:
    """Return Bayer's matrix of side 2, 4 or 8, repeated."""
    rows, columns = _coordinates(subject, generator)
    ranks = np.zeros((1, 1))
    for _ in range(generator.integers(1, 4)):
        ranks = np.block([[4 * ranks, 4 * ranks + 2], [4 * ranks + 3, 4 * ranks + 1]])
    return (ranks[rows % len(ranks), columns % len(ranks)] + 0.5) / ranks.size
