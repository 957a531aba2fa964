"""``torch-rcc compress``: pictures in, one ``.rcc`` file each out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.codec.container import Container
from torch_rcc.commands.batch import BadModel, Batch, Outcome, load_codec, run_batch
from torch_rcc.commands.jobs import PICTURES, Job
from torch_rcc.errors import RCCError
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.hidden import hidden_pixels
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.reading import read_picture
from torch_rcc.zoo.shipped import DEFAULT_MODEL


@dataclass(frozen=True)
class Compression:
    """The settings of ``compress``; a call encodes one file. ``choices`` are arguments of ``ImageCodec.encode``."""

    model: str | None
    flags: ModelFlags
    reading: Reading
    choices: dict[str, Any]
    print_psnr: bool

    def run(self, batch: Batch) -> bool:
        return run_batch(batch, PICTURES, ".rcc", self)

    def __call__(self, job: Job, outcome: Outcome) -> None:
        picture = read_picture(job.source.open(), self.reading)
        outcome.notes += picture.notes
        codec = load_codec(self.model or DEFAULT_MODEL, self.flags)
        self._check_model(codec.model, outcome)
        if any(picture.metadata) and not self.choices["metadata"]:
            outcome.general_notes.append("EXIF, XMP, IPTC, text and resolution are dropped; --metadata keeps them")
        elif remark := picture.metadata.remark_on_dropped():
            outcome.notes.append(remark)
            picture = replace(picture, metadata=picture.metadata._replace(dropped=()))
        outcome.data = data = codec.encode(picture, **self.choices)
        outcome.summary = f"{len(data):,} bytes, {8 * len(data) / picture.pixels[..., 0].size:.3f} bpp"
        outcome.summary += ", lossless" * ("pixels" in Container.unpack(data).extras)
        if self.print_psnr or self.choices["psnr"] is not None:
            decoded = np.asarray(codec.decode(data).convert("RGB"))
            hidden = None if self.choices["keep_hidden"] else hidden_pixels(picture)
            outcome.summary += f", PSNR {psnr_db(picture.pixels, decoded, hidden):.2f} dB"

    def _check_model(self, model: Any, outcome: Outcome) -> None:
        from torch_rcc.adapter import ModelAdapter  # imported late, like the codec

        adapter = ModelAdapter(model)
        try:
            adapter.rates.choose(self.choices["quality"])
            if self.choices["refine"]:
                adapter.analysis_steps()
        except RCCError as error:
            raise BadModel(str(error)) from None
        if self.choices["quality"] is not None and not adapter.rates.highest:
            outcome.general_notes.append("the model has one rate, so --quality has no effect")
