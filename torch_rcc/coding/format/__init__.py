"""The constants that the bytes of a string depend on.

Changing one breaks stored strings. A named constant in ``methods/`` that only the encoder reads may be tuned.
"""
