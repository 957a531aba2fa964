"""Finding the checkpoint in a shared model's folder, on a disk or on the Hugging Face Hub.

Only ``model.safetensors`` is ever fetched or read, so nothing from such a folder is run.
"""

import re
from pathlib import Path

from torch_rcc.errors import RCCError
from torch_rcc.support.forks import import_late

WEIGHTS_NAME = "model.safetensors"
_ADDRESS = re.compile(r"hf://?(?P<repository>[^/@]+/[^/@]+)(?:@(?P<revision>.+?))?/?")  # a Path has only one slash


def is_on_hub(source: object) -> bool:
    return str(source).startswith("hf:/")


def shared_checkpoint(source: str | Path) -> Path:
    """Return the checkpoint in a folder, or that of ``hf://owner/name@revision``, from the cache or the Hub."""
    path = _fetched(str(source)) if is_on_hub(source) else Path(source) / WEIGHTS_NAME
    if not path.is_file():
        raise RCCError(f"the folder {source} has no {WEIGHTS_NAME}; name a checkpoint file, or use save_pretrained")
    with path.open("rb") as file:
        if file.read(9)[8:] != b"{":
            raise RCCError(f"the {WEIGHTS_NAME} of {source} is not a safetensors file")
    return path


def _fetched(address: str) -> Path:
    if not (match := _ADDRESS.fullmatch(address)):
        raise RCCError(f"{address} names no model; write hf://owner/name, or hf://owner/name@revision")
    download = import_late("huggingface_hub").hf_hub_download
    try:
        return Path(download(match["repository"], WEIGHTS_NAME, revision=match["revision"], library_name="torch-rcc"))
    except Exception as error:  # each release of the library, and of its HTTP client, has errors of its own
        cause = " ".join(str(error).split())[:400]
        raise RCCError(f"cannot get the {WEIGHTS_NAME} of {address}: {cause}") from None
