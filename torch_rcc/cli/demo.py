"""``torch-rcc demo``: one photo to a file and back, with nothing to download."""

import time
from itertools import count
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image

from torch_rcc.channels.layer import main_channels
from torch_rcc.codecs.image.codec import ImageCodec
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.reading import read_picture
from torch_rcc.pictures.writing import image_bytes, output_format
from torch_rcc.support import terminal
from torch_rcc.support.files import refuse_existing, write_atomically

PHOTO = Path(matplotlib.get_data_path()) / "sample_data" / "grace_hopper.jpg"
_GAP = 8


def demo(model: str, output: Path | None, quality: float | None, force: bool) -> None:
    if output is None:
        names = (Path(f"torch-rcc-demo{f'-{number}' if number > 1 else ''}.png") for number in count(1))
        output = next(name for name in names if force or not name.exists())
    file_format = output_format(output)
    if not force:
        refuse_existing(output)
    picture, codec = read_picture(PHOTO), ImageCodec.pretrained(model)
    terminal.log("Loading the coders. The first run compiles them, which takes up to a minute.")
    codec.decode(codec.encode(picture, quality))

    start = time.perf_counter()
    data = codec.encode(picture, quality)
    middle = time.perf_counter()
    decoded = np.asarray(codec.decode(data))
    end, estimate = time.perf_counter(), codec.estimate(picture, quality)

    height, width, _ = picture.pixels.shape
    side_by_side = np.hstack([picture.pixels, np.full((height, _GAP, 3), 255, np.uint8), decoded])
    write_atomically(output, image_bytes(Image.fromarray(side_by_side), file_format), overwrite=force)
    channels, bits = main_channels(codec.model), 8 * len(data)
    method = channels[0].method if channels else "rounding"
    real_db, training_db = (psnr_db(picture.pixels, pixels) for pixels in (decoded, np.asarray(estimate.image)))
    terminal.say(
        f"photo  {PHOTO.name} from matplotlib, {width} x {height}",
        f"model  {model}",
        f"size   {len(data):,} bytes, {bits / (width * height):.3f} bpp, by {method}",
        f"KL     {estimate.bits / 8:,.0f} bytes; the file is {bits / estimate.bits:.3f} x that",
        f"PSNR   {real_db:.2f} dB; {training_db:.2f} dB under training noise",
        f"time   {middle - start:.2f} s to encode, {end - middle:.2f} s to decode",
        f"wrote  {output}: the original on the left, the decoded picture on the right",
    )
