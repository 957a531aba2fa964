"""Finding the lengths that each axis of a model's input may have, by trials on small inputs."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

from torch_rcc.adapter.calling import Inputs

Shape = tuple[int, ...]
ShapeTrial = Callable[[Shape], Shape | None]  # gives the shape of the main output, or None if the model fails
_SURE_LENGTH = 255  # shorter lengths may work by luck, and so may those just past a power of two
_MOST_SHORT_TRIALS = 4


class Lengths(NamedTuple):
    """The lengths of one axis: ``least`` plus any multiple of ``step``.

    If ``is_kept``, the output is as long as the input, so that padding can be cropped off again.
    """

    least: int
    step: int
    is_kept: bool

    def at_least(self, length: int) -> int:
        return self.least + max(0, -(-(length - self.least) // self.step)) * self.step

    def __str__(self) -> str:
        return f"{self.least}, {self.least + self.step}, {self.least + 2 * self.step} and so on"


def lengths_by_axis(inputs: Inputs, trial: ShapeTrial) -> dict[int, Lengths]:
    """Return the lengths of each axis that may have several. ``inputs`` is one input that works."""
    shape, found, trial = inputs.shape(), {}, cache(trial)
    for axis in [axis for axis, length in enumerate(inputs.layout) if length is None]:
        if lengths := _lengths(partial(_returned_length, trial, shape, axis), shape[axis]):
            found[axis] = lengths
            shape = _with_length(shape, axis, lengths.least)  # which makes the later trials faster
    return found


def _with_length(shape: Sequence[int], axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _returned_length(trial: ShapeTrial, shape: Shape, axis: int, length: int) -> int | None:
    """Return the output's length on ``axis``. It is 0 if the output has other axes, and None if the model fails."""
    if (output := trial(_with_length(shape, axis, length))) is None:
        return None
    return output[axis] if len(output) == len(shape) else 0


def _lengths(returned: Callable[[int], int | None], tried: int) -> Lengths | None:
    start, output = tried, returned(tried) or 0
    if output != tried and 4 * output > tried and returned(output) == output:  # it drops or fills up a last frame
        start = output
    is_kept = returned(start) == start and (start == tried or (returned(4 * tried) or 0) > start)

    def works(length: int) -> bool:
        return returned(length) == length if is_kept else returned(length) is not None

    divisors = {each for whole in (tried, start) for each in range(1, whole + 1) if whole % each == 0}
    for step in sorted(divisors | {start << doublings for doublings in range(1, 7) if start << doublings <= 512}):
        rest = start % step if step <= start else 0
        counts = start // step + 1, max(3, _SURE_LENGTH // step | 1)  # an even multiple alone would prove nothing
        if all(works(rest + count * step) for count in counts):
            shorter = range(rest or step, start, step)[:_MOST_SHORT_TRIALS]
            return Lengths(next(filter(works, shorter), max(start, step)), step, is_kept)
    return None
