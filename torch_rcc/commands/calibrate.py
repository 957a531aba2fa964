"""``torch-rcc calibrate``: a checkpoint and photos in, a checkpoint that writes smaller files out."""

import warnings
from pathlib import Path

from torch_rcc import terminal
from torch_rcc.errors import RCCError
from torch_rcc.files import refuse_existing
from torch_rcc.pictures.limits import Reading
from torch_rcc.zoo.source import ModelFlags


def calibrate_checkpoint(
    source: str,
    flags: ModelFlags,
    photos: Path,
    reading: Reading,
    output: Path,
    force: bool,
    choices: dict[str, object],
) -> None:
    """``choices`` are arguments of ``calibrate``. The output is checked first, since the fit takes minutes."""
    if output.is_dir():
        raise RCCError(f"{output} is a folder; -o names the checkpoint to write")
    if output.exists() and Path(source).exists() and output.samefile(source):
        raise RCCError(f"the output {output} is the input, and would be lost")
    if not force:
        refuse_existing(output)
    if not photos.is_dir():
        raise RCCError(f"{photos} is not a folder")

    from torch_rcc.calibration import calibrate
    from torch_rcc.calibration.photos import pictures_in
    from torch_rcc.zoo.checkpoints import save_model

    with warnings.catch_warnings(record=True) as caught:
        model = calibrate(flags.load(source), pictures_in(photos, reading), quiet=terminal.manner().quiet, **choices)  # type: ignore[arg-type]
    for warning in caught:
        terminal.note(warning.message)
    save_model(model, output, overwrite=force)
    terminal.say(f"wrote {output}")
