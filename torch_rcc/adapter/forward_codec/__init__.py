"""An encoder and a decoder for a model that has only a ``forward``.

If ``forward`` takes each latent from the output of a channel layer, then all that a decoder may know has passed through
those layers. So the encoder is ``forward`` with the layers sending. The decoder is ``forward`` with the layers
receiving, run on a picture that has a shape and no values.

==================  =================================================================================================
``unknown.py``      Tensors without values. Nothing is computed from them, so the analysis costs the decoder nothing
``coder.py``        Encoding and decoding. An unknown prior or picture shows that data bypassed the channels
``dependence.py``   Which weights the priors depend on, and so must run in float64
``derivation.py``   What a message holds beside its strings, and the check that it decodes
``examination.py``  The checks before a model's first use
``methods.py``      ``compress`` and ``decompress`` for such a model
==================  =================================================================================================
"""
