"""Running a training step as one CUDA graph, so that the GPU does not wait for Python between its kernels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_rcc.errors import described
from torch_rcc.training.capture_obstacles import ObstacleWatcher
from torch_rcc.training.step import TrainingStep

# The first step makes constants and the optimisers' state, and the second is watched. The next two are compiled, and
# let cuDNN choose its kernels. All of them are real steps of the run.
_WATCHED_STEP, _CAPTURED_STEP = 2, 5


class CudaGraphs:
    """All that only CUDA can run. Tests put an imitation in its place."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._stream = device, torch.cuda.Stream(device)

    @contextmanager
    def warming_up(self) -> Iterator[None]:
        """Run a ``with`` block on the stream that will be captured, with cuDNN searching for its fastest kernels."""
        main, benchmark = torch.cuda.current_stream(self._device), torch.backends.cudnn.benchmark
        self._stream.wait_stream(main)
        torch.backends.cudnn.benchmark = True
        try:
            with torch.cuda.device(self._device), torch.cuda.stream(self._stream):
                yield
        finally:
            torch.backends.cudnn.benchmark = benchmark
            main.wait_stream(self._stream)

    def capture(self, work: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
        """Record ``work`` and run it once. Return the function that runs it again, and the tensor that it fills."""
        graph, generator = torch.cuda.CUDAGraph(), torch.cuda.default_generators[self._device.index or 0]
        random_state = generator.clone_state()
        try:
            # The mode lets the thread that pins the next crops go on.
            with self.warming_up(), torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local"):
                result = work()
        except Exception:
            generator.graphsafe_set_state(random_state)  # a failed capture leaves the generator unusable
            raise
        graph.replay()
        return graph.replay, result


def graphs_on(device: torch.device) -> CudaGraphs | None:
    return CudaGraphs(device) if device.type == "cuda" else None


class CapturedStep:
    """Runs a ``TrainingStep``: first as it is, and then as a graph if nothing stands in the way.

    Args:
        report: Is given the one note that says why the step cannot be captured.
    """

    def __init__(self, step: TrainingStep, graphs: CudaGraphs, report: Callable[[str], None]) -> None:
        self._step, self._graphs, self._report = step, graphs, report
        self._calls, self._has_given_up = 0, False
        self._replay: Any = None

    def __call__(self, crops: Tensor, quality_indexes: Tensor) -> Tensor:
        inputs = crops, quality_indexes
        self._calls += 1
        if self._has_given_up:
            return self._step(*inputs)
        if self._replay is not None:
            for kept, given in zip(self._inputs, inputs, strict=True):
                kept.copy_(given)
            self._replay()
            return self._result.clone()
        if self._calls == _CAPTURED_STEP:
            return self._capture(inputs)
        with self._graphs.warming_up():
            if self._calls != _WATCHED_STEP:
                return self._step(*inputs, compiled=self._calls > _WATCHED_STEP)
            with ObstacleWatcher(self._step.objective) as watcher:
                result = self._step(*inputs, compiled=False)
        if watcher.obstacle:
            self._give_up(watcher.obstacle)
        return result

    def _capture(self, inputs: tuple[Tensor, Tensor]) -> Tensor:
        self._inputs: tuple[Tensor, Tensor] = inputs[0].clone(), inputs[1].clone()
        try:
            self._replay, self._result = self._graphs.capture(lambda: self._step(*self._inputs))
        except Exception as error:  # none of the recorded kernels has run, so the weights are as they were
            self._give_up(f"recording it failed ({described(error)})")
            self._step.optimisers.forget_unfinished_step()
        else:
            return self._result.clone()
        return self._step(*inputs)

    def _give_up(self, cause: str) -> None:
        self._has_given_up = True
        self._report(note_on_no_graph(cause))


def note_on_no_graph(cause: str) -> str:
    return f"note: the step is compiled, but does not run as one CUDA graph, since {cause}"
