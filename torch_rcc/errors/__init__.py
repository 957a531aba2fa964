"""The exceptions that the package raises. All are an ``RCCError``, but for one kind of warning."""


class RCCError(ValueError):
    """A file, string, tensor, model or setting cannot be used. The message says why."""


class Truncated(RCCError):
    """A file or a string ends too soon."""


class IncompleteStringError(Truncated):
    """A receiver lacks the bytes for a pass. It is unchanged, and can go on once it is fed."""


class ShapeMismatch(RCCError):
    """A layer was given tensors whose shapes do not agree."""


class Unstorable(RCCError):
    """A value is of a type that no file holds."""


class ModelRefused(RCCError):
    """The model has a fault that no other input would cure."""


class NoInputWorks(ModelRefused):
    """The model has failed on every input that was tried."""


class ArgumentsRefused(ModelRefused):
    """A model lacks one of its arguments, or is given one that it cannot take."""


class NotFinite(RCCError):
    """A training run has met NaN or infinity."""


class Remark(UserWarning):
    """A file is written, and lacks something of its picture. The commands print it as a note."""
