"""Decoders for what only strings of version 1 hold. That data stays readable, but is no longer written."""
