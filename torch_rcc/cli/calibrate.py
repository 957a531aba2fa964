"""``torch-rcc calibrate``: a checkpoint and photos in, a checkpoint that writes smaller files out."""

import warnings
from pathlib import Path
from typing import Any

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.errors import RCCError
from torch_rcc.pictures.limits import Reading
from torch_rcc.support import terminal
from torch_rcc.support.files import refuse_existing


def calibrate_checkpoint(
    source: str,
    flags: ModelFlags,
    photos: Path,
    reading: Reading,
    output: Path,
    force: bool,
    choices: dict[str, Any],
) -> None:
    """Calibrate the model ``source`` on the folder ``photos``, and save it as ``output``.

    ``choices`` are arguments of ``calibrate``. The output is checked first, since the fit takes minutes.
    """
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
    from torch_rcc.checkpoints.saving import save_model

    with warnings.catch_warnings(record=True) as caught:
        model = calibrate(
            flags.load(source), pictures_in(photos, reading), quiet=terminal.output_settings().quiet, **choices
        )
    for warning in caught:
        terminal.note(warning.message)
    save_model(model, output, overwrite=force)
    terminal.say(f"wrote {output}")
