"""The codecs, which turn an input into bytes and back with a model: ``image/``, ``tensor/`` and ``diffusion/``.

The modules beside those folders serve more than one of them.
"""
