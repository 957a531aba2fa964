"""Holding a codec against the user's own code, before it writes its first file.

A codec changes how a model runs. Priors are in float64, a decoder may have tensors without values, and every call gets
a new copy of the model. Where such a change alters the model, our encoder and our decoder are wrong alike, so comparing
those two shows nothing. The *reference* is a deep copy that runs under none of those changes, and that is given the
samples which were really sent. It must ask to send the same latents, and return the same output.

One reference takes two inputs in turn. If only the second goes wrong, the model keeps state from call to call.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_rcc.adapter import calling
from torch_rcc.adapter.calling.arguments import completed
from torch_rcc.adapter.calling.fitting import Example, example_of, fitted_to, set_arguments, with_arguments_for
from torch_rcc.adapter.calling.methods import own_forward, whole_output
from torch_rcc.adapter.calling.protocol import arguments_of
from torch_rcc.adapter.clamps import clamped_alike
from torch_rcc.adapter.differences import (
    TOLERANCE,
    Comparison,
    Trace,
    changed_attributes,
    rounding_of,
    trace_modules,
    where_traces_part,
)
from torch_rcc.adapter.facts import ModelFacts
from torch_rcc.adapter.forward_codec.coder import Leak
from torch_rcc.adapter.forward_codec.derivation import Derivation
from torch_rcc.adapter.forward_codec.rounding import ROUNDS_OTHERWISE
from torch_rcc.adapter.replay import LoggedPass, PassLog, shaken
from torch_rcc.adapter.routes import Route
from torch_rcc.channels import configure
from torch_rcc.channels.layer import coding_layers
from torch_rcc.errors import ModelRefused, described, is_out_of_memory, reporting_failure_as
from torch_rcc.support.devices import a_weight_of, cast_like
from torch_rcc.support.generators import OwnGenerator
from torch_rcc.support.nested import mapped, strings_in, walk

Originals = Sequence[Callable[[], nn.Module]]
Comparisons = dict[Any, Comparison]  # by a key that is the same for any two runs

_SHARE_OF_NOISE = 0.01  # by which a latent may differ in any case
_HALF_A_LEVEL = 0.5 / 255
_PRIOR_TOLERANCE = 0.02  # an error in a prior costs only bits, and scales are coded in bins that are 9% wide
_TIMES_OWN_SPREAD = 4  # by which ours may differ more than two runs of the reference do


class _TrialRun(NamedTuple):
    """One input's way through a model: what it sent, its result of ``compress``, and its output."""

    x: Tensor
    sent: list[LoggedPass]
    coded: Any
    output: Any
    log: PassLog


class _Reference:
    """A deep copy of the user's model that keeps its state, and that replays the samples of other runs."""

    def __init__(self, model: Any, x: Tensor, by_forward: bool, trace: Trace | None = None) -> None:
        self.model, self._by_forward, self._like = with_arguments_for(model, x), by_forward, a_weight_of(model)
        arguments = mapped(lambda each: cast_like(each, self._like), dict(arguments_of(model)))
        set_arguments(model, arguments, example_of(model))
        configure(model, simulate=False)
        for layer in coding_layers(model):
            layer.is_portable = False
        self._log = PassLog(model)
        if trace is not None:
            trace_modules(model, trace)
        if hasattr(model, "rcc_keep_state"):
            model.rcc_keep_state()

    def replay(
        self, run: _TrialRun, quality: Sequence[float], is_shaken: bool = False, only_noise: bool = False
    ) -> _TrialRun:
        """Run on the input and the samples of ``run``. ``is_shaken`` changes their last bits, and the random seed."""
        self._log.start(run.log, is_shaken, only_noise)
        x, coded = cast_like(shaken(run.x) if is_shaken else run.x, self._like).clone(), run.coded
        with OwnGenerator(int(is_shaken)):
            if self._by_forward:
                output = own_forward(self.model, x)
            else:
                coded = calling.compress(self.model, x, *quality)
                output = whole_output(self.model, mapped(Tensor.clone, run.coded), *quality)
        return _TrialRun(x, self._log.sent, coded, output, self._log)


class Verification:
    """The check of one model.

    Args:
        model: The copy that codes.
        originals: Each makes a deep copy of the user's model: in the precision that codes, and then in any other.
        for_any_tensor: Whether every output counts, and not only the picture.
    """

    def __init__(self, model: Any, facts: ModelFacts, originals: Originals, for_any_tensor: bool) -> None:
        self._model, self._facts, self._originals, self._for_any_tensor = model, facts, originals, for_any_tensor
        self._is_derived, self._quality = facts.route.is_derived, facts.as_arguments()

    def run(self) -> None:
        """Raise ``ModelRefused`` unless the codec and the user's own code agree."""
        if getattr(getattr(self._model, "findings", None), "has_other_picture", False):
            raise _other_picture("")
        with reporting_failure_as("the model fails on a small trial input"):
            runs = [self._coded(x) for x in self._facts.smallest().unlike_examples(self._model)]
        reference = self._reference(runs[0])
        for run in runs:
            if fault := self._fault(reference, run):
                if self._fault(self._reference(run), run) is None:
                    raise _keeps_state(self._originals[0](), reference.model)
                if self._facts.route is Route.ROUNDING_FORWARD:
                    raise ModelRefused(ROUNDS_OTHERWISE)
                raise ModelRefused(
                    f"coding changes what it computes: {fault}{self._where_they_part(run)}. The likely cause is code "
                    "that depends on its precision, since priors run in float64; portable=False, or the attribute "
                    "rcc_portable = False, switches that off"
                )
        if self._facts.route is Route.OWN_METHODS:
            self._compare_with_forward(runs)
        if len(self._originals) > 1 and runs[-1].sent:
            self._compare_in_own_precision(runs[-1])

    def _coded(self, x: Tensor, trace: Trace | None = None) -> _TrialRun:
        """Encode and decode ``x`` as a codec does."""
        model = fitted_to(self._model, x)
        log = PassLog(model)
        if trace is not None:
            trace_modules(model, trace)
        with OwnGenerator(0):
            if not self._is_derived:
                coded = calling.compress(fitted_to(model, x), x.clone(), *self._quality)
                output = whole_output(model, mapped(Tensor.clone, coded), *self._quality)
                return _TrialRun(x, log.sent, coded, output, log)
            derivation, arguments = Derivation(model, model.forward_facts), completed(model, "forward", [x], {})
            wants_output = trace is not None or model.forward_facts.reads_numbers
            try:
                strings, output = derivation.coder().encode(x.clone(), arguments, wants_output)
            except Leak:
                log.start()
                strings, output = derivation.coder().encode(x.clone(), arguments, wants_output=True)
            if trace is None:  # a decoder's modules run on tensors without values, so only the encoder is traced
                output = derivation.decompress({"strings": strings}, Example.like(x))
        return _TrialRun(x, log.sent, None, output, log)

    def _reference(self, run: _TrialRun, trace: Trace | None = None) -> _Reference:
        return _Reference(self._originals[0](), run.x, self._is_derived, trace)

    def _forward_reference(self, run: _TrialRun, trace: Trace | None = None) -> _Reference:
        """Return a reference that runs ``forward``, though the model has coding methods of its own."""
        return _Reference(self._originals[0](), run.x, by_forward=True, trace=trace)

    def _fault(self, reference: _Reference, run: _TrialRun) -> str | None:
        """Return how ``reference`` differs from ``run``, or None if it agrees."""
        try:
            theirs = reference.replay(run, self._quality)
            comparisons = self._comparisons(run, theirs)
        except Exception as error:  # the user's code can raise anything
            if is_out_of_memory(error):
                raise
            return f"its own code cannot follow the samples that were sent ({described(error)})"
        fault = self._first_fault(comparisons, run)
        return None if fault is None or self._has_equivalent_latents(run, theirs) else fault

    def _has_equivalent_latents(self, ours: _TrialRun, theirs: _TrialRun) -> bool:
        """Tell whether the runs differ only in latents that decode alike, as the angles of 180 and -180 degrees do."""
        if not self._is_derived:
            return False
        with suppress(Exception):  # then the fault stands
            moved = self._reference(ours).replay(ours, self._quality, only_noise=True)
            latents = {(number, 0) for number in range(len(ours.sent))}
            others = [each for key, each in self._comparisons(ours, theirs).items() if key not in latents]
            others += [
                *_pass_comparisons(moved.sent, theirs.sent).values(),
                *self._output_comparisons(ours, moved).values(),
            ]
            return not any(each.fails() for each in others)
        return False

    def _comparisons(self, ours: _TrialRun, theirs: _TrialRun) -> Comparisons:
        found = _pass_comparisons(ours.sent, theirs.sent) | self._output_comparisons(ours, theirs)
        if not ours.sent:  # the model rounds, so its strings stand for its latents
            fault = "its strings are not those that its own code writes"
            found["strings"] = Comparison([*strings_in(ours.coded)], [*strings_in(theirs.coded)], fault)
        return found

    def _output_comparisons(self, ours: _TrialRun, theirs: _TrialRun) -> Comparisons:
        wanted, picture = dict(walk(theirs.output)), calling.picture_in(ours.output, ours.x.ndim)
        fault = "the decoder's output is not the one that its own code gives for the same samples"
        return {
            ("output", path): Comparison(item, wanted.get(path), fault)
            for path, item in walk(ours.output)
            if item is picture or (self._for_any_tensor and isinstance(item, Tensor))
        }

    def _first_fault(self, comparisons: Comparisons, run: _TrialRun) -> str | None:
        """Return the first fault that is larger than the reference's own spread.

        A model may draw random numbers. Or it may have a step, as an angle has at 180 degrees, at which rounding alone
        changes much. Two runs of the reference, of which one is shaken, show how much.
        """
        failed = {key: each for key, each in comparisons.items() if each.fails()}
        spreads: dict[Any, float] = {}
        with suppress(Exception):  # then the faults stand
            if failed:
                pair = (self._reference(run).replay(run, self._quality, is_shaken) for is_shaken in (True, False))
                spreads = {key: each.error() for key, each in self._comparisons(*pair).items()}
        faults = (each.fault for key, each in failed.items() if each.fails(_TIMES_OWN_SPREAD * spreads.get(key, 0)))
        return next(faults, None)

    def _where_they_part(self, run: _TrialRun) -> str:
        ours: Trace = {}
        theirs: Trace = {}
        with suppress(Exception):  # what was traced until then still serves
            self._coded(run.x, ours)
            self._reference(run, theirs).replay(run, self._quality)
        return where_traces_part(ours, theirs)

    def _compare_with_forward(self, runs: list[_TrialRun]) -> None:
        """Hold a model's own ``decompress`` against its ``forward``, if that sends the same passes as ``compress``."""
        reference = self._forward_reference(runs[0])
        agreements = [self._agrees_with_forward(reference, run) for run in runs]
        if agreements[0] and not agreements[1]:
            fresh = self._forward_reference(runs[0])
            if self._agrees_with_forward(fresh, runs[1]):
                raise _keeps_state(self._originals[0](), reference.model)
        if False in agreements and self._facts.needs_check():
            run, ours, theirs = runs[agreements.index(False)], Trace(), Trace()
            self._coded(run.x, ours)
            self._forward_reference(run, theirs).replay(run, ())
            raise _other_picture(where_traces_part(ours, theirs))

    def _agrees_with_forward(self, reference: _Reference, run: _TrialRun) -> bool | None:
        """Return None if ``forward`` cannot be given these samples, or returns nothing like the picture."""
        try:
            theirs = reference.replay(run, ())
            found, wanted = (calling.picture_in(each.output, run.x.ndim) for each in (run, theirs))
        except Exception:  # it may cut its latents into other passes, or run only in training
            return None
        has_other_passes = any(each.fails() for each in _pass_comparisons(run.sent, theirs.sent).values())
        if has_other_passes or (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            return None
        floor = _HALF_A_LEVEL if self._facts.smallest().are_pictures else 0.0  # decompress may round to 8 bits
        return not Comparison(*clamped_alike(found, wanted), floor=floor).fails()

    def _compare_in_own_precision(self, run: _TrialRun) -> None:
        """Compare the output with that of a model that is not in float32, as far as that runs and stays finite."""
        try:
            reference = _Reference(self._originals[1](), run.x, self._is_derived)
            comparisons = self._output_comparisons(run, reference.replay(run, self._quality))
        except Exception:  # a kernel may lack that precision on this device
            return
        like = a_weight_of(reference.model)
        finite = {
            key: each._replace(tolerance=max(TOLERANCE, rounding_of(like)))
            for key, each in comparisons.items()
            if each.wanted is not None and each.wanted.isfinite().all()
        }
        if self._first_fault(finite, run):
            raise ModelRefused(
                f"it is coded in float32, and its own code gives another output in {like.dtype}, beyond rounding. If "
                "the one in float32 is right, code with model.float()"
            )


def _pass_comparisons(ours: list[LoggedPass], theirs: list[LoggedPass]) -> Comparisons:
    """Return the comparisons of what two runs have asked their channels to send."""
    found: Comparisons = {"passes": Comparison(len(ours), len(theirs), "it sends other passes than in its own code")}
    for number, (own, other) in enumerate(zip(ours, theirs, strict=False)):
        fault = f"its layer {own.layer or 'channel'} gets other values than in its own code"
        rounding = max(rounding_of(each) for each in other.inputs if each is not None)  # as under its own autocast
        for place, tolerance in enumerate((TOLERANCE, _PRIOR_TOLERANCE, _PRIOR_TOLERANCE)):
            pair, floor = (own.inputs[place], other.inputs[place]), _SHARE_OF_NOISE * own.noise
            found[number, place] = Comparison(*pair, fault, max(tolerance, rounding), floor)
    return found


def _other_picture(where: str) -> ModelRefused:
    return ModelRefused(
        f"its decompress gives another output than its forward does for the same samples{where}. Make the two alike, "
        "or remove compress and decompress, which a codec derives from forward"
    )


def _keeps_state(fresh: nn.Module, used: Any) -> ModelRefused:
    """Return the refusal of a model with state, with the names of the attributes that its calls have changed."""
    changed = changed_attributes(fresh, getattr(used, "rcc_kept_copy", used))
    where = f", in {' and '.join(changed[:3])}" if changed else ""
    return ModelRefused(
        f"it keeps state from one call to the next{where}, and a codec starts every message afresh. Return that state "
        "from forward and take it as an argument, which both sides give as shared=; or code all chunks in one call"
    )
