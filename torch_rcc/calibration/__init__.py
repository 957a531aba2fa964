"""Making a model that was trained for rounding write smaller files, with its networks frozen."""

from torch_rcc.calibration.run import calibrate

__all__ = ["calibrate"]
