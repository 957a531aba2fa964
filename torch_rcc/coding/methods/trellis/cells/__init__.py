"""The stages of strong elements: each element takes one, and names its cell with an entropy code.

Read ``geometry`` and ``probabilities`` for the format. The other modules are the encoder's.
"""
