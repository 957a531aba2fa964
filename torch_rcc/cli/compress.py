"""``torch-rcc compress``: pictures in, one ``.rcc`` file each out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.cli.batch import Batch, Outcome, blaming_the_model, run_batch
from torch_rcc.cli.jobs import PICTURES, Job
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for, is_diffusion, refuse_flags
from torch_rcc.codecs.remarks import reporting_to
from torch_rcc.errors import RCCError
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.planes import hidden_pixels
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
    steps: int | None

    def run(self, batch: Batch) -> bool:
        return run_batch(batch, PICTURES, ".rcc", self)

    def __call__(self, job: Job, outcome: Outcome) -> None:
        picture = read_picture(job.source.open(), self.reading)
        outcome.notes += picture.notes
        with blaming_the_model():
            codec, choices = self._diffusion_codec() if is_diffusion(self.model) else self._image_codec(outcome)
        if any(picture.metadata) and not self.choices["metadata"]:
            advice = "" if is_diffusion(self.model) else "; --metadata keeps them"
            outcome.general_notes.append(f"EXIF, XMP, IPTC, text and resolution are dropped{advice}")
        with reporting_to(outcome.notes.append):
            outcome.data = data = codec.encode(picture, **choices)
        if picture.source_bytes is not None and len(data) > picture.source_bytes:
            outcome.notes.append(
                f"the file is larger than its source: {len(data):,} bytes, from {picture.source_bytes:,}"
            )
        outcome.summary = f"{len(data):,} bytes, {8 * len(data) / picture.pixels[..., 0].size:.3f} bpp"
        if not is_diffusion(self.model) and Container.unpack(data).is_lossless:
            outcome.summary += ", 8-bit pixels stored as they were read" if picture.losses else ", lossless"
        if self.print_psnr or self.choices["psnr"] is not None:
            decoded = np.asarray(codec.decode(data).convert("RGB"))
            hidden = None if self.choices["keep_hidden"] else hidden_pixels(picture)
            outcome.summary += f", PSNR {psnr_db(picture.pixels, decoded, hidden):.2f} dB"

    def _diffusion_codec(self) -> tuple[Any, dict[str, Any]]:
        taken = {name: self.choices[name] for name in ("quality", "max_bytes", "psnr")}
        refuse_flags(**{name: value for name, value in self.choices.items() if name not in taken})
        return diffusion_codec_for(self.model, self.flags), taken | {"steps": self.steps}

    def _image_codec(self, outcome: Outcome) -> tuple[Any, dict[str, Any]]:
        from torch_rcc.adapter import ModelAdapter  # imported late, like the codec

        if self.steps:
            raise RCCError("--steps applies only to a diffusion model")
        codec = codec_for(self.model or DEFAULT_MODEL, self.flags)
        adapter = ModelAdapter(codec.model)
        adapter.rates.choose(self.choices["quality"])
        if self.choices["refine"]:
            adapter.analysis_steps()
        if self.choices["quality"] is not None and not adapter.rates.highest:
            outcome.general_notes.append("the model has one rate, so --quality has no effect")
        return codec, self.choices
