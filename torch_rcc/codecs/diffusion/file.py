"""The header of a diffusion file. Nothing here imports torch, so that ``torch-rcc info`` is quick."""

import hashlib
from dataclasses import dataclass, replace

from torch_rcc.codecs.diffusion.schedule import SPACINGS, levels_up_to
from torch_rcc.codecs.image.container import DIFFUSION_MAGIC, MAGIC, as_bytes
from torch_rcc.errors import RCCError
from torch_rcc.support.binary import Cursor, varint

MOST_PIXELS, MOST_STEPS = 1 << 22, 255
CHECK_BYTES, _SEAL_BYTES = 2, 2
_GREY_FLAG, _SIZE_FLAG, _STEPS_FLAG = 1 << 13, 1 << 14, 1 << 15


@dataclass(frozen=True)
class DiffusionHeader:
    """The fields before the channel string.

    Attributes:
        last_level: That at which the last step ends.
        most_steps: The limit that the encoder was given, or 0.
        size: The width and the height, or None for those that the model was trained on.
        check: Of the decoder's last guess.
        seal: A digest of the other fields and of the model, so that two bytes guard both.
    """

    last_level: int
    spacing: int
    most_steps: int
    size: tuple[int, int] | None
    is_grey: bool
    check: bytes = bytes(CHECK_BYTES)
    seal: bytes = bytes(_SEAL_BYTES)

    @property
    def levels(self) -> list[int]:
        return levels_up_to(self.last_level, self.spacing, self.most_steps)

    def sealed(self, fingerprint: bytes) -> "DiffusionHeader":
        return replace(self, seal=hashlib.sha256(fingerprint + self.pack()[:-_SEAL_BYTES]).digest()[:_SEAL_BYTES])

    def pack(self) -> bytes:
        fields = self.last_level | SPACINGS.index(self.spacing) << 9 | _GREY_FLAG * self.is_grey
        more = b""
        if self.size:
            fields, more = fields | _SIZE_FLAG, b"".join(map(varint, self.size))
        if self.most_steps:
            fields, more = fields | _STEPS_FLAG, more + bytes([self.most_steps])
        return DIFFUSION_MAGIC + fields.to_bytes(2, "little") + more + self.check + self.seal

    @classmethod
    def split(cls, data: bytes) -> tuple["DiffusionHeader", bytes]:
        """Return a file's header, and the rest."""
        data = as_bytes(data, "the bytes of a diffusion file")
        if data.startswith(MAGIC):
            raise RCCError("this file was not written with a diffusion model; decode it with ImageCodec and its model")
        cursor = Cursor(data, "file's header")
        if cursor.take(1) != DIFFUSION_MAGIC:
            raise RCCError("not a diffusion file of this release: it does not start with that signature")
        fields = int.from_bytes(cursor.take(2), "little")
        header = cls(
            last_level=fields % 512,
            spacing=SPACINGS[(fields >> 9) % 16],
            size=(cursor.varint(), cursor.varint()) if fields & _SIZE_FLAG else None,
            most_steps=cursor.byte() if fields & _STEPS_FLAG else 0,
            is_grey=bool(fields & _GREY_FLAG),
            check=cursor.take(CHECK_BYTES),
            seal=cursor.take(_SEAL_BYTES),
        )
        if not header.last_level or (header.size and not 0 < header.size[0] * header.size[1] <= MOST_PIXELS):
            raise RCCError("the file is damaged: its header holds an impossible value")
        return header, cursor.rest()
