"""What a calibration achieved."""

from dataclasses import dataclass

from torch_rcc.metrics.table import METRIC_OF_LOSS
from torch_rcc.support.terminal import counted

_LEAST_GAIN = 0.005
_SIZE_PER_DB = 0.18  # the usual slope of a learned codec's curve, to tell a gain from a move along it


@dataclass(frozen=True)
class Report:
    """Size and quality before and after a calibration, as means over photos that the fit did not see.

    Sizes are those of real strings. Qualities are PSNR, or MS-SSIM in dB.

    Attributes:
        ideal_bpp: The original model's rounding under an ideal adaptive code. That much of a saving is entropy coding.
        was_rounding: Whether the original rounds. If it was made for a channel, ``ideal_bpp`` is just its own size.
    """

    metric: str
    photos: int
    original_bpp: float
    original_db: float
    ideal_bpp: float
    bpp: float
    db: float
    was_rounding: bool = True

    @property
    def gains(self) -> bool:
        """Whether the strings are smaller, and by more than any loss of quality explains."""
        return (
            self.bpp * (1 + _SIZE_PER_DB * max(self.original_db - self.db, 0)) < (1 - _LEAST_GAIN) * self.original_bpp
        )

    def __str__(self) -> str:
        name = METRIC_OF_LOSS[self.metric].title
        change, ideal = (100 * (bpp / self.original_bpp - 1) for bpp in (self.bpp, self.ideal_bpp))
        lines = [
            f"On {counted(self.photos, 'held-out photo')}:",
            f"  before  {self.original_bpp:.4f} bpp  {name} {self.original_db:.2f} dB",
            f"  after   {self.bpp:.4f} bpp  {name} {self.db:.2f} dB",
            f"  size {change:+.1f}%",
        ]
        if self.was_rounding:
            lines[-1] += f"; better entropy coding alone would give at most {ideal:+.1f}%"
        return "\n".join(lines)
