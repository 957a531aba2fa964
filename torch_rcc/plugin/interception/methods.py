"""``forward``, ``compress`` and ``decompress`` of a converted model that has its own."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.adapter.calling import Inputs
from torch_rcc.adapter.calling.arguments import Arguments, completed, names_of, signature_of
from torch_rcc.adapter.calling.fitting import Example, example_of, fitted_arguments, has_tensors, item_of, set_arguments
from torch_rcc.adapter.calling.keyed_tuples import keyed
from torch_rcc.adapter.calling.protocol import arguments_of
from torch_rcc.adapter.calling.released_rules import or_as_earlier_releases
from torch_rcc.channels import GatedChannel, configure
from torch_rcc.channels.layer import main_channels
from torch_rcc.channels.tensors import refuse_tracing
from torch_rcc.errors import RCCError
from torch_rcc.plugin.advice import advising_to_pad
from torch_rcc.plugin.interception.forward_call import ForwardCall, Sampling
from torch_rcc.plugin.interception.probe import Findings
from torch_rcc.plugin.interception.reuse import reuse_results
from torch_rcc.plugin.interception.running import MethodRunner, run_forward, with_picture
from torch_rcc.plugin.interception.transport import SimulatedTransport, Transport
from torch_rcc.support.copies import isolated_copy, private_copy
from torch_rcc.support.generators import OwnGenerator


def not_trainable(model: Any, fault: str) -> RCCError:
    """Return the error for training a model whose ``forward`` has this ``fault``."""
    return RCCError(
        f"{model.stock_class.__name__} can be coded and calibrated through a channel, but not trained: {fault}. "
        "Take each latent from the first output of its entropy model, or train the original model and calibrate it. "
        "If its methods take arguments, convert it with values at which forward and compress do the same"
    )


class InterceptedMethods(nn.Module):
    """The methods that take the place of a model's own, and run those under interception."""

    stock_class: type
    findings: Findings

    @property
    def smallest_input(self) -> Inputs | None:
        return self.findings.inputs if "findings" in vars(self) else None

    @torch.compiler.disable
    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        """Run the model's own ``forward`` where that gives the channel's sample, and otherwise its coding methods.

        The coding methods are needed in ``eval()`` mode, which gives the real sample, and under a gate if the model
        rounds before it has the scales.
        """
        refuse_tracing()
        findings, channel = self.findings, main_channels(self)[0]
        if self.training and findings.training_fault:
            raise not_trainable(self, findings.training_fault)
        sampling = findings.gated_sampling if isinstance(channel, GatedChannel) else Sampling.AT_ROUNDING
        forward_matches_coding = sampling is not None and not findings.training_fault
        if self.training and findings.picture_position is not None and not forward_matches_coding:
            raise not_trainable(self, "it rounds before it has the scales, and returns a tuple and not a dict")
        with advising_to_pad(x, findings.inputs.least):
            if forward_matches_coding and channel.adds_noise:
                return self._own_forward(sampling, x, args, kwargs)
            shared, unshared = self._split_arguments(x, args, kwargs)
            if unshared and not forward_matches_coding:
                raise RCCError(
                    f"this forward of {self.stock_class.__name__} runs its compress and decompress, which have no "
                    f"argument {unshared[0]}"
                )
            own = {}
            if forward_matches_coding or findings.has_more_outputs:
                own = self._own_forward_in_any_mode(sampling or Sampling.AT_ROUNDING, x, args, kwargs)
            if unshared:  # compress lacks these arguments, so the picture is that of simulated noise
                return own
            coded = self._through_coding_methods(x, channel.adds_noise, shared)
            if findings.picture_position is not None:
                return keyed(own, findings.picture_position, coded["x_hat"], coded["likelihoods"])
            if forward_matches_coding:
                return with_picture(own, coded["x_hat"], self)
            return with_picture(own, coded["x_hat"], self) | {"likelihoods": coded["likelihoods"]} if own else coded

    @torch.compiler.disable
    @torch.no_grad()
    def compress(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        refuse_tracing()
        with advising_to_pad(x, self.findings.inputs.least):
            return self._runner().compress(x, *args, **kwargs)

    @torch.compiler.disable
    @torch.no_grad()
    def decompress(self, *args: Any, **kwargs: Any) -> Any:
        refuse_tracing()
        return or_as_earlier_releases(lambda: self._runner().decompress(*args, **kwargs))

    @torch.no_grad()
    def rcc_round_trip(self, x: Tensor) -> tuple[Any, Tensor]:
        """Return the result of ``compress``, and the picture of the model that has just run it."""
        runner = self._runner()
        coded = runner.compress(x)
        return coded, runner.decode(coded)

    def rcc_keep_state(self) -> None:
        """Let every later ``compress`` and ``decompress`` see what the earlier ones left, as the original's do."""
        runner = self._runner()
        vars(self).update(_kept_runner=runner, rcc_kept_copy=runner.copy)

    def own_forward(self, x: Tensor, **arguments: Any) -> Any:
        """Run the ``forward`` that the model's author wrote, with plain noise in place of its rounding."""
        return self._own_forward_in_any_mode(Sampling.AT_ROUNDING, x, (), arguments)

    def _runner(self) -> MethodRunner:
        if (kept := vars(self).get("_kept_runner")) is None:
            return MethodRunner(self, Transport(), self.findings.narrow_weights)
        kept.transport = Transport()
        return kept

    def _own_forward(self, sampling: Any, x: Tensor, args: Any, kwargs: Arguments) -> Any:
        call = ForwardCall(main_channels(self)[0], sampling)
        call.expects_checkpoints = self.findings.has_checkpoints
        output, position = run_forward(self, call, x, *args, **kwargs), self.findings.picture_position
        if position is None or not isinstance(output, tuple | list):
            return output
        return keyed(output, position, output[position], self._by_name(call.likelihoods, len(x)))

    def _own_forward_in_any_mode(self, sampling: Sampling, x: Tensor, args: Any, kwargs: Arguments) -> Any:
        if (channel := main_channels(self)[0]).adds_noise:
            return self._own_forward(sampling, x, args, kwargs)
        model = private_copy(self) if torch.is_grad_enabled() else isolated_copy(self)
        configure(model, simulate=True)
        with OwnGenerator(channel.seed):
            return model._own_forward(sampling, x, args, kwargs)

    def _split_arguments(self, x: Tensor, args: Any, kwargs: Arguments) -> tuple[Arguments, list[str]]:
        """Return the arguments of ``forward`` that ``compress`` has too, and the names of others that matter."""
        signature, known = signature_of(self, "forward"), names_of(signature_of(self, "compress"))[1:]
        names = [*names_of(signature)[1:], *(f"in position {number + 2}" for number in range(len(args)))]
        given = dict(zip(names, args, strict=False)) | kwargs
        usual = {name: each.default for name, each in signature.parameters.items()}
        usual.update(arguments_of(self))
        changed = [
            name for name, value in given.items() if has_tensors([value, usual.get(name)]) or value != usual.get(name)
        ]
        given = completed(self, "forward", (x, *args), kwargs) | given
        return {name: given[name] for name in given if name in known}, [name for name in changed if name not in known]

    def _through_coding_methods(self, x: Tensor, simulated: bool, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return ``x_hat`` and ``likelihoods`` as ``forward`` does, by running ``compress`` and ``decompress``."""
        pictures, likelihoods = [], []
        for items in [slice(None)] if self.findings.takes_batches else (slice(n, n + 1) for n in range(len(x))):
            model = copy.copy(self)  # the runner makes its own private copy
            given = item_of(fitted_arguments(self, x.shape) | dict(arguments), items, len(x))
            set_arguments(model, given, example_of(self) and Example.like(x[items]))
            transport = SimulatedTransport(scored=True) if simulated else Transport(scored=True)
            runner = MethodRunner(model, transport, None if simulated else self.findings.narrow_weights)
            if simulated:
                reuse_results(runner.copy)
            with torch.set_grad_enabled(simulated and torch.is_grad_enabled()):
                pictures.append(runner.decode(runner.compress(x[items])))
            likelihoods.append(self._by_name(transport.likelihoods or [], len(pictures[-1])))
        joined = {name: torch.cat([part[name] for part in likelihoods]).float().to(x.device) for name in likelihoods[0]}
        return {"x_hat": torch.cat(pictures), "likelihoods": joined}

    def _by_name(self, passes: list[tuple[bool, Tensor]], batch: int) -> dict[str, Tensor]:
        parts: dict[str, list[Tensor]] = {}
        for is_hyper, likelihoods in passes:
            parts.setdefault(self.findings.likelihood_names[is_hyper], []).append(likelihoods.reshape(batch, -1))
        return {name: torch.cat(part, dim=1) for name, part in parts.items()}
