"""``torch-rcc decompress``: ``.rcc`` files in, pictures out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from PIL import Image

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.cli.batch import Batch, Outcome, blaming_the_model, in_runs, outcome_of, run_batch
from torch_rcc.cli.jobs import RCC_FILES, Job
from torch_rcc.codecs.diffusion.file import DiffusionHeader
from torch_rcc.codecs.image.container import MAGIC, Container, json_arguments, read_container
from torch_rcc.codecs.image.extras import lossless_image
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for, is_diffusion
from torch_rcc.errors import RCCError, attempted, result_of
from torch_rcc.pictures.limits import check_size
from torch_rcc.pictures.writing import image_bytes, output_format
from torch_rcc.zoo.shipped import DEFAULT_MODEL, FINGERPRINTS


@dataclass(frozen=True)
class Decompression:
    """The settings of ``decompress``; a call decodes some files."""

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

    def __call__(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        files = (attempted(self._read, job) for job in jobs)
        for job, (file, decoded) in zip(jobs, in_runs(files, self._codec_of, _decode), strict=True):
            yield outcome_of(self._write, job, file, decoded)

    def _read(self, job: Job) -> Container | bytes:
        """Return the container of an image codec's file, or the bytes of a diffusion model's."""
        self._format_of(job.target)
        with job.source.open() as file:
            start = file.read(len(MAGIC))
            if is_diffusion(self.model) and start != MAGIC:
                return start + file.read()
            container = read_container(file, start)
        check_size(container.width, container.height, self.max_pixels)
        if is_diffusion(self.model) and not container.is_lossless:
            raise RCCError("not a diffusion file: an image codec wrote it, so name that as --model, or none")
        if self.flags.architecture:
            json_arguments(container.extras)  # which refuses damaged ones
        return container

    def _codec_of(self, file: Container | bytes | Exception) -> tuple[str, ModelFlags] | None:
        """Return the model and the flags of the image codec that a file needs, if it needs one."""
        if not isinstance(file, Container) or file.is_lossless:
            return None
        model = self.model or FINGERPRINTS.get(file.fingerprint.hex(), DEFAULT_MODEL)
        return model, replace(self.flags, arguments=file.arguments if self.flags.architecture else None)

    def _write(self, outcome: Outcome, job: Job, read: Container | bytes | Exception, decoded: Any) -> None:
        file, file_format = result_of(read), self._format_of(job.target)
        if decoded is None:
            decoded = lossless_image(file) if isinstance(file, Container) else self._by_diffusion(file)
        image = result_of(decoded)
        outcome.data = image_bytes(image, file_format, outcome.notes.append)
        outcome.summary = f"{image.width} x {image.height}"
        if file_format == "jpeg":
            outcome.general_notes.append("JPEG compresses a picture a second time; the other formats lose nothing")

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


def _decode(codec: tuple[str, ModelFlags], files: Iterator[Any]) -> Iterator[Image.Image | Exception]:
    with blaming_the_model():
        return codec_for(*codec).decode_each(files)
