"""Every layout of TIFF is read right, or refused by its cause."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image

import torch_rcc as rcc
from tests.pictures.files import ALPHA, COLOUR, GREY, deep, error_of, read, saved, swapped_profile
from torch_rcc.pictures.reading import picture_of

RGB, PLANES = {"photometric": "rgb"}, {"photometric": "rgb", "planarconfig": "separate"}
INKS = np.dstack([255 - COLOUR, 0 * GREY])
RAMP = np.arange(256, dtype=np.uint16)


def tiff(*pages, **file_options):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, **file_options) as writer:
        for values, options in pages:
            writer.write(values, metadata=None, **options)
    return buffer.getvalue()


def retagged(data, **tags):
    buffer = io.BytesIO(data)
    with tifffile.TiffFile(buffer) as file:
        for name, value in tags.items():
            file.pages[0].tags[name].overwrite(value)
    return buffer.getvalue()


def packed(levels, bits):
    """Rows of ``bits`` per sample, which not every tifffile writes."""
    samples = deep(np.atleast_3d(levels), bits).reshape(len(levels), -1, 1)
    rows = np.packbits(((samples >> np.arange(bits)[::-1]) & 1).astype(np.uint8).reshape(len(levels), -1), axis=1)
    bands = np.atleast_3d(levels).shape[2]
    data = tiff((rows.reshape(len(rows), -1, bands).squeeze(), RGB if bands == 3 else {}))
    return retagged(data, ImageWidth=levels.shape[1], BitsPerSample=(bits,) * bands)


SMALL = COLOUR[::4, ::4], RGB | {"subfiletype": 1}
CASES = {
    "planes": (tiff((COLOUR.transpose(2, 0, 1), PLANES)), COLOUR),
    "deep planes": (tiff((deep(COLOUR, 16).transpose(2, 0, 1), PLANES)), COLOUR),
    "deep planes, LZW, tiles": (
        tiff((deep(COLOUR, 16).transpose(2, 0, 1), PLANES | {"compression": "lzw", "tile": (16, 32), "predictor": 2})),
        COLOUR,
    ),
    "big-endian BigTIFF": (tiff((deep(COLOUR, 16), RGB), byteorder=">", bigtiff=True), COLOUR),
    **{f"grey of {bits}": (packed(GREY, bits), GREY) for bits in (10, 12, 14)},
    "grey of 4": (packed(GREY // 17 * 17, 4), GREY // 17 * 17),
    "colour of 12": (packed(COLOUR, 12), COLOUR),
    "32 bits": (tiff((deep(GREY, 32), {})), GREY),
    "16 bits in 32": (saved(deep(GREY, 16).astype(np.int32), "TIFF"), GREY),
    **{
        f"white is 0, {bits}": (tiff((deep(255 - GREY, bits), {"photometric": "miniswhite"})), GREY) for bits in (8, 16)
    },
    "white is 0, float": (tiff((np.float32(1 - GREY / 255), {"photometric": "miniswhite"})), GREY),
    "white is 0, 1": (tiff((GREY < 128, {"photometric": "miniswhite"})), 255 * (GREY >= 128)),
    "fax": (saved(Image.fromarray(GREY >= 128), "TIFF", compression="group4"), 255 * (GREY >= 128)),
    **{f"colour in {kind}": (tiff(((COLOUR / 255).astype(kind), RGB)), COLOUR) for kind in ("float16", "float64")},
    "deep inks": (tiff((deep(INKS, 16), {"photometric": "separated"})), COLOUR),
    "palette": (tiff((255 - GREY, {"colormap": np.stack([257 * RAMP[::-1]] * 3)})), GREY),
    "palette of 8 bits": (tiff((GREY, {"colormap": np.stack([RAMP, RAMP, 0 * RAMP])})), GREY[..., None] * [1, 1, 0]),
    "thumbnail last": (tiff((COLOUR, RGB), SMALL), COLOUR),
    "thumbnail first": (tiff(SMALL, (COLOUR, RGB)), COLOUR),
    "picture below its thumbnail": (tiff((SMALL[0], SMALL[1] | {"subifds": 1}), (COLOUR, RGB)), COLOUR),
    "turned": (tiff((deep(np.rot90(GREY), 16), {"extratags": [(274, "H", 1, 6)]})), GREY),
    "turned fax": (
        saved(Image.fromarray(np.rot90(GREY >= 128)), "TIFF", compression="group4", tiffinfo={274: 6}),
        255 * (GREY >= 128),
    ),
}
LOSSY = {
    "JPEG": tiff((COLOUR, {"compression": "jpeg", "compressionargs": {"level": 98}})),
    "Pillow's JPEG": saved(COLOUR, "TIFF", compression="jpeg", quality=98),
    "Pillow's JPEG of inks": saved(
        Image.frombytes("CMYK", (48, 32), INKS.tobytes()), "TIFF", compression="jpeg", quality=98
    ),
    "YCbCr": saved(Image.fromarray(COLOUR).convert("YCbCr"), "TIFF"),
    "YCbCr, deflated": saved(Image.fromarray(COLOUR).convert("YCbCr"), "TIFF", compression="tiff_adobe_deflate"),
    "Lab": saved(Image.fromarray(COLOUR).convert("LAB"), "TIFF"),
}


@pytest.mark.parametrize("name", CASES)
def test_layouts(name):
    data, expected = CASES[name]
    assert error_of(read(data), expected) == 0


@pytest.mark.parametrize("name", LOSSY)
def test_other_colour_spaces(name):
    assert np.abs(read(LOSSY[name]).pixels.astype(int) - COLOUR).mean() < 4


@pytest.mark.parametrize("name", ["deep planes", "grey of 12", "white is 0, 16", "thumbnail first", "turned"])
def test_an_image_that_pillow_opened_is_corrected_unless_it_was_edited(name, tmp_path):
    data, expected = CASES[name]
    (path := tmp_path / "a.tif").write_bytes(data)
    for image in (Image.open(io.BytesIO(data)), Image.open(path)):
        assert error_of(picture_of(image), expected) == 0
        image.load()
        assert error_of(picture_of(image), expected) == 0
        image.paste(0, (0, 0, *image.size))
        assert picture_of(image).pixels.max() == 0


@pytest.mark.parametrize(
    "data",
    [
        tiff((np.dstack([COLOUR, ALPHA]), RGB | {"extrasamples": ["unassalpha"]})),
        tiff((deep(np.dstack([COLOUR * (ALPHA[..., None] / 255), ALPHA]), 16), RGB | {"extrasamples": ["assocalpha"]})),
        tiff((deep(np.dstack([COLOUR, ALPHA]), 16).transpose(2, 0, 1), PLANES | {"extrasamples": ["unassalpha"]})),
    ],
    ids=["straight", "premultiplied", "planes"],
)
def test_alpha(data):
    assert error_of(picture := read(data), COLOUR) == 0
    assert np.array_equal(picture.alpha, ALPHA)


def test_a_mask_page_is_the_alpha():
    picture = read(tiff((COLOUR, RGB), (GREY > 128, {"photometric": "mask", "subfiletype": 4})))
    assert np.array_equal(picture.alpha, 255 * (GREY > 128))


def test_colour_tags_and_metadata_are_read():
    primaries = [31, 100, 33, 100, 68, 100, 32, 100, 26, 100, 69, 100, 15, 100, 6, 100]
    tags = [(318, "2I", 2, primaries[:4]), (319, "2I", 6, primaries[4:]), (315, "s", 0, "A name")]
    picture = read(tiff((deep(COLOUR, 16), RGB | {"extratags": tags, "resolution": (100, 50), "resolutionunit": 3})))
    info = picture.to_image().info
    assert info["chromaticity"] == pytest.approx([top / 100 for top in primaries[::2]])
    assert info["dpi"] == pytest.approx((254, 127))
    assert b"A name" in info["exif"]
    assert read(tiff((COLOUR, RGB | {"iccprofile": swapped_profile()}))).profile == swapped_profile()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (tiff((np.dstack([COLOUR, GREY]), RGB | {"extrasamples": [0]})), r"4 bands \(red, green, blue, unspecified\)"),
        (tiff((np.stack([GREY] * 5), PLANES | {"extrasamples": [2, 0]})), "5 bands .*alpha, unspecified"),
        (tiff((COLOUR, {"photometric": "minisblack", "planarconfig": "contig"})), r"3 bands \(grey, unspecified"),
        (tiff((INKS, {"photometric": "separated", "extratags": [(332, "H", 1, 2)]})), "inks other than CMYK"),
        (tiff((COLOUR, RGB), (COLOUR, RGB), SMALL), "2 pages"),
        (tiff((np.stack([GREY] * 5), {"volumetric": True, "tile": (1, 16, 16)})), "5 pages"),
        (tiff((GREY, {"description": "ImageJ=1.11a\nimages=7\nslices=7\n"})), "7 pages"),
        (retagged(tiff((GREY, {})), PhotometricInterpretation=32803), "raw file"),
        (retagged(tiff((COLOUR, RGB)), PhotometricInterpretation=9), "ICCLAB"),
        (retagged(tiff((deep(COLOUR, 16), RGB)), PhotometricInterpretation=8), "Lab cannot be read"),
        (retagged(LOSSY["YCbCr"], YCbCrSubSampling=(2, 2)), "subsampling"),
        (tiff((GREY.view(np.int8), {})), "signed"),
        (tiff((GREY.astype(np.int16), {})), "signed.*--depth"),
        (tiff((GREY.astype(np.float32), {})), "values from 0 to 255"),
        (tiff((np.full((4, 4), np.nan, np.float32), {})), "nan"),
        (tiff((COLOUR, RGB))[:2000], "truncated"),
        (
            retagged(tiff((GREY, {"compression": "lzw", "rowsperstrip": 8})), ImageLength=64),
            "strips or tiles are missing",
        ),
        (retagged(tiff((GREY, {})), BitsPerSample=60_000), "60,000 bits"),
        (tiff((COLOUR, RGB))[:20], "damaged"),
        (retagged(tiff((GREY, {})), ImageWidth=60_000, ImageLength=60_000), "past the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_by_its_cause(data, message):
    with pytest.raises(rcc.RCCError, match=message):
        read(data)
