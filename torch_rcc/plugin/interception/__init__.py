"""Models with their own ``forward``, ``compress`` and ``decompress``. This package is all of the interception.

Such a model keeps its methods. What changes, for the length of one call and for that model alone, is what the
calls inside them mean:

=====================================  ==============================================  ===============
The model calls                        Which now                                       In
=====================================  ==============================================  ===============
``build_indexes(scales)``              keeps the scales, and returns their numbers     ``layers.py``
``quantize``, ``compress``             sends a pass, and returns the channel's sample  ``layers.py``
CompressAI's rANS classes              collect and hand out those passes               ``rans.py``
``round`` in ``forward``               adds the channel's noise                        ``training.py``
any torch function, while coding       runs in float64 if a prior depends on it        ``precision.py``
=====================================  ==============================================  ===============

Nothing global is patched. The state of a call is in a context variable (``call.py``), torch functions are seen through
a ``TorchFunctionMode``, and the rANS classes are replaced in a private view of the model's globals (``rebinding.py``).
These are guesses about what the model's author meant, so ``probe.py`` tests every one at conversion. ``methods.py``
joins the parts.
"""
