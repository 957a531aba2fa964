"""The constants that the bytes of a string depend on, in one module for each method.

Changing one breaks stored strings. A constant in ``methods/`` belongs to the encoder alone, and may be tuned.
"""
