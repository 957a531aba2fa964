"""``torch-rcc decompress``: ``.rcc`` files in, pictures out."""

from dataclasses import dataclass, replace
from pathlib import Path

from PIL import Image

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.cli.batch import Batch, Outcome, blaming_the_model, run_batch
from torch_rcc.cli.jobs import RCC_FILES, Job
from torch_rcc.codecs.diffusion.file import DiffusionHeader
from torch_rcc.codecs.image.container import MAGIC, Container, read_container
from torch_rcc.codecs.image.extras import lossless_image
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for, is_diffusion
from torch_rcc.errors import RCCError
from torch_rcc.pictures.limits import check_size
from torch_rcc.pictures.writing import image_bytes, output_format
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FINGERPRINTS


@dataclass(frozen=True)
class Decompression:
    """The settings of ``decompress``; a call decodes one file."""

    model: str | None
    flags: ModelFlags
    max_pixels: int
    format: str | None
    partial: bool
    sharp: bool

    def run(self, batch: Batch) -> bool:
        if (self.partial or self.sharp) and not is_diffusion(self.model):
            raise RCCError("--partial and --sharp apply only to a diffusion model; name it with --model diffusers:NAME")
        return run_batch(batch, RCC_FILES, self._suffix, self)

    @property
    def _suffix(self) -> str:
        return {None: ".png", "jpeg": ".jpg", "tiff": ".tif"}.get(self.format, f".{self.format}")

    def __call__(self, job: Job, outcome: Outcome) -> None:
        file_format = self._format_of(job.target)
        with job.source.open() as file:
            start = file.read(len(MAGIC))
            if is_diffusion(self.model) and start != MAGIC:
                image = self._by_diffusion(start + file.read())
            else:
                image = self._by_image_codec(read_container(file, start))
        outcome.data = image_bytes(image, file_format, outcome.notes.append)
        outcome.summary = f"{image.width} x {image.height}"
        if file_format == "jpeg":
            outcome.general_notes.append("JPEG compresses a picture a second time; the other formats lose nothing")

    def _by_image_codec(self, container: Container) -> Image.Image:
        check_size(container.width, container.height, self.max_pixels)
        if container.is_lossless:
            return lossless_image(container)
        if is_diffusion(self.model):
            raise RCCError("not a diffusion file: an image codec wrote it, so name that as --model, or none")
        model = self.model or FINGERPRINTS.get(container.fingerprint.hex(), DEFAULT_MODEL)
        flags = replace(self.flags, arguments=container.arguments if self.flags.architecture else None)
        with blaming_the_model():
            codec = codec_for(model, flags)
        return codec.decode(container)

    def _by_diffusion(self, data: bytes) -> Image.Image:
        header, _ = DiffusionHeader.split(data)
        with blaming_the_model():
            codec = diffusion_codec_for(self.model, self.flags)
        check_size(*codec.size_in(header), self.max_pixels)
        return codec.decode(data, partial=self.partial, sharp=self.sharp)

    def _format_of(self, target: Path | None) -> str:
        asked = output_format(Path(f"any{self._suffix}"))
        if target is None or not target.suffix:
            return asked
        if self.format and output_format(target) != asked:
            raise RCCError(f"--format is {self.format}, and {target.name} names another")
        return output_format(target)
