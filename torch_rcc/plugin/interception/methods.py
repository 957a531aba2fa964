"""``forward``, ``compress`` and ``decompress`` of a converted model that has its own."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_rcc.calling import Inputs
from torch_rcc.channels import GatedChannel
from torch_rcc.channels.layer import main_channels
from torch_rcc.channels.tensors import refuse_tracing, seeded
from torch_rcc.errors import RCCError
from torch_rcc.plugin.interception.probe import Findings
from torch_rcc.plugin.interception.running import Coder, run_forward
from torch_rcc.plugin.interception.training import ForwardCall
from torch_rcc.plugin.interception.wires import Rehearsal, Wire
from torch_rcc.plugin.padding import advising_to_pad


class InterceptedMethods(nn.Module):
    stock_class: type
    findings: Findings

    @property
    def smallest_input(self) -> Inputs:
        return self.findings.inputs

    @torch.compiler.disable
    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        """The model's own ``forward`` where that is the channel; otherwise its ``compress`` and ``decompress``."""
        refuse_tracing()
        fault, channels = self.findings.training_fault, main_channels(self)
        if self.training and fault:
            raise RCCError(
                f"{self.stock_class.__name__} can be coded and calibrated through a channel, but not trained: {fault}. "
                "Train the original model, or write its entropy model as an RCCSliceLatentCodec"
            )
        with advising_to_pad(x, self.findings.inputs.least):
            # A calibrated channel needs each scale before its sample, an order that only the coding methods keep.
            if fault or any(isinstance(channel, GatedChannel) for channel in channels):
                return self._through_the_coder(x, channels[0].adds_noise, *args, **kwargs)
            if channels[0].adds_noise:
                return run_forward(self, self.stock_class, ForwardCall(channels[0]), x, *args, **kwargs)
            with seeded(channels[0].seed, x.device):
                output = run_forward(self, self.stock_class, ForwardCall(channels[0]), x, *args, **kwargs)
            return {**output, "x_hat": self._through_the_coder(x, simulated=False)["x_hat"]}

    @torch.compiler.disable
    @torch.no_grad()
    def compress(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        refuse_tracing()
        with advising_to_pad(x, self.findings.inputs.least):
            return Coder(self, Wire(), self.findings.narrow_weights).compress(x, *args, **kwargs)

    @torch.compiler.disable
    @torch.no_grad()
    def decompress(self, *args: Any, **kwargs: Any) -> Any:
        refuse_tracing()
        return Coder(self, Wire(), self.findings.narrow_weights).decompress(*args, **kwargs)

    def _through_the_coder(self, x: Tensor, simulated: bool, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if args or kwargs:
            raise RCCError("this model's forward runs its compress and decompress, so it takes the picture alone")
        pictures, likelihoods = [], []
        for items in [x] if self.findings.takes_batches else x.split(1):
            wire = Rehearsal(scored=True) if simulated else Wire(scored=True)
            coder = Coder(self, wire, None if simulated else self.findings.narrow_weights)
            with torch.set_grad_enabled(simulated and torch.is_grad_enabled()):
                pictures.append(coder.decode(coder.compress(items)))
            likelihoods.append(self._by_name(wire, len(items)))
        joined = {name: torch.cat([part[name] for part in likelihoods]).float().to(x.device) for name in likelihoods[0]}
        return {"x_hat": torch.cat(pictures), "likelihoods": joined}

    def _by_name(self, wire: Wire, batch: int) -> dict[str, Tensor]:
        parts: dict[str, list[Tensor]] = {}
        for is_hyper, likelihoods in wire.likelihoods or ():
            parts.setdefault(self.findings.likelihood_names[is_hyper], []).append(likelihoods.reshape(batch, -1))
        return {name: torch.cat(part, dim=1) for name, part in parts.items()}
