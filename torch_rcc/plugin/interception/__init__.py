"""Models with a ``forward``, ``compress`` or ``decompress`` of their own. This package is all of the interception.

Such a model keeps its methods. For the length of one call, and for that model alone, the calls inside them mean
something else. ``methods.py`` has the three entry points, and each leads one way:

    forward ──────────────► forward_call.py   ``round`` gives the channel's sample
    compress, decompress ─► coding_call.py    the entropy models send and receive through the channel

==================  ===================================================================================================
``running.py``      Runs one method, with the state of the call in ``CURRENT``
``layers.py``       The entropy models, which hand their calls to that state
``transport.py``    Carries samples from encoder to decoder: in real strings, or as cheap noise with a gradient
``coding_mode.py``  Keeps the model from casting or rounding a sample, which it takes for whole numbers
``rans.py``         Stand-ins for CompressAI's rANS classes, and for its autoregressive loop
``rebinding.py``    Gives the model's code those stand-ins, without patching anything globally
``reuse.py``        Spares the decoder the networks that the encoder has run, when training goes through both
``probe.py``        Tests at conversion that the model decodes what it encodes
``forward_probe``   Tests at conversion that it trains on what it codes
``forward_only``    The simpler case of a model that has no ``compress``
==================  ===================================================================================================
"""
