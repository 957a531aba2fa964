"""Decoders for ``trellis`` strings of version 2, which are no longer written. Version 1 shares ``cells``."""
