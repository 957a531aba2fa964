"""Compressing a picture with a pretrained diffusion model (Ho et al. 2020; Theis et al. 2022, "DiffC").

Both sides hold ``x + noise``. Each step makes that noise smaller, by sending through a Gaussian channel the part of
``x`` that the denoiser has not guessed yet. So any prefix of the steps gives a picture.

    x ──► gain * (x - guess) ──► + unit noise ──► z ──► less noisy x ──► denoiser ──► next guess

================  ===================================================================================================
``codec.py``      ``DiffusionCodec``: the encoder's search for its last step, and the decoder
``chain.py``      One step, for either side, and the probability-flow ODE
``schedule.py``   The signal-to-noise ratios at which the steps end, and the prior of each
``model.py``      A denoiser, its scheduler and any VAE, behind a few methods
``pipelines.py``  Loading those from a pipeline of diffusers
``file.py``       The header, which ``docs/format.md`` specifies
================  ===================================================================================================
"""
