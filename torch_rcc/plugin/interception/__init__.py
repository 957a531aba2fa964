"""Converting a model that has a ``forward``, ``compress`` or ``decompress`` of its own, by intercepting their calls.

Such a model keeps its methods. While one of them runs, and for that model alone, its roundings, entropy models and rANS
coders are redirected to a channel. Start reading at ``methods.py``:

    forward ──────────────► forward_call.py   ``round`` gives the channel's sample
    compress, decompress ─► coding_call.py    the entropy models send and receive through the channel

====================  =================================================================================================
Entry points
``methods.py``        The converted model's ``forward``, ``compress`` and ``decompress``
``forward_only.py``   The same for a model that has no ``compress``, and the tests at its conversion
``running.py``        Runs one of the model's own methods, with the state of the call in ``CURRENT``

During a call
``layers.py``         The entropy models, which hand their calls to that state
``forward_call.py``   The state of a ``forward``: which sample replaces each rounding
``coding_call.py``    The state of a ``compress`` or ``decompress``: its passes, with their scales and samples
``coding_mode.py``    Skips the model's casts and roundings of samples, and replaces its roundings of latents
``transport.py``      Carries samples from encoder to decoder: in real strings, or as simulated noise with a gradient
``rans.py``           Stand-ins for CompressAI's rANS classes, and for its autoregressive loop
``rebinding.py``      Gives the model's code those stand-ins, without patching anything globally
``reuse.py``          Lets the decoder reuse the encoder's network outputs, when training goes through both

At conversion
``probe.py``          Tests that the model decodes what it encodes
``forward_probe.py``  Tests that it trains on what it codes
``shifted.py``        Replaces the noise by a fixed shift, so that those tests can compare runs
====================  =================================================================================================

A *pass* is a group of latents that are sent together, such as one slice. The test that a file carries all that the
decoder needs is in ``adapter/calling/side_information.py``.
"""
