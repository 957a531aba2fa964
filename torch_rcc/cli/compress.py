"""``torch-rcc compress``: pictures in, one ``.rcc`` file each out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.cli.batch import Batch, Outcome, blaming_the_model, in_runs, outcome_of, run_batch
from torch_rcc.cli.jobs import PICTURES, Job
from torch_rcc.codecs.image.container import Container
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for, is_diffusion, refuse_flags
from torch_rcc.codecs.remarks import reporting_to
from torch_rcc.errors import RCCError, attempted, result_of
from torch_rcc.pictures.difference import psnr_db
from torch_rcc.pictures.limits import Reading
from torch_rcc.pictures.picture import Picture
from torch_rcc.pictures.planes import hidden_pixels
from torch_rcc.pictures.reading import read_picture
from torch_rcc.zoo.shipped import DEFAULT_MODEL


@dataclass(frozen=True)
class Compression:
    """The settings of ``compress``; a call encodes some files. ``choices`` are arguments of ``ImageCodec.encode``."""

    model: str | None
    flags: ModelFlags
    reading: Reading
    choices: dict[str, Any]
    print_psnr: bool
    steps: int | None

    def run(self, batch: Batch) -> bool:
        return run_batch(batch, PICTURES, ".rcc", self)

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        pictures = (attempted(self._read, job) for job in jobs)
        for picture, encoded in in_runs(pictures, lambda each: isinstance(each, Picture) or None, self._encode):
            yield outcome_of(self._describe, picture, encoded)

    def _read(self, job: Job) -> Picture:
        return read_picture(job.source.open(), self.reading)

    def _encode(self, _: object, pictures: Iterator[Picture | Exception]) -> Iterator[Any]:
        """Yield each picture's bytes and remarks, or its error."""
        with blaming_the_model():
            if not is_diffusion(self.model):
                if self.steps:
                    raise RCCError("--steps applies only to a diffusion model")
                return self._codec().encode_each(pictures, **self.choices)
            taken = {name: self.choices[name] for name in ("quality", "max_bytes", "psnr")}
            refuse_flags(**{name: value for name, value in self.choices.items() if name not in taken})
            codec = self._codec()

        def encode(picture: Picture | Exception) -> tuple[bytes, list[str]]:
            remarks: list[str] = []
            with reporting_to(remarks.append):
                return codec.encode(result_of(picture), **taken, steps=self.steps), remarks

        return (attempted(encode, picture) for picture in pictures)

    def _describe(self, outcome: Outcome, read: Picture | Exception, encoded: Any) -> None:
        picture = result_of(read)
        outcome.notes += picture.notes
        data, remarks = result_of(encoded)
        outcome.data = data
        outcome.notes += remarks
        if self.choices["quality"] is not None and self._has_one_rate():
            outcome.general_notes.append("the model has one rate, so --quality has no effect")
        if any(picture.metadata) and not self.choices["metadata"]:
            advice = "" if is_diffusion(self.model) else "; --metadata keeps them"
            outcome.general_notes.append(f"EXIF, XMP, IPTC, text and resolution are dropped{advice}")
        if picture.source_bytes is not None and len(data) > picture.source_bytes:
            outcome.notes.append(
                f"the file is larger than its source: {len(data):,} bytes, from {picture.source_bytes:,}"
            )
        outcome.summary = f"{len(data):,} bytes, {8 * len(data) / picture.pixels[..., 0].size:.3f} bpp"
        if not is_diffusion(self.model) and Container.unpack(data).is_lossless:
            outcome.summary += ", 8-bit pixels stored as they were read" if picture.losses else ", lossless"
        if self.print_psnr or self.choices["psnr"] is not None:
            decoded = np.asarray(self._codec().decode(data).convert("RGB"))
            hidden = None if self.choices["keep_hidden"] else hidden_pixels(picture)
            outcome.summary += f", PSNR {psnr_db(picture.pixels, decoded, hidden):.2f} dB"

    def _codec(self) -> Any:
        if is_diffusion(self.model):
            return diffusion_codec_for(self.model, self.flags)
        return codec_for(self.model or DEFAULT_MODEL, self.flags)

    def _has_one_rate(self) -> bool:
        return not is_diffusion(self.model) and self._codec().has_one_rate
