"""A slow, plain decoder of ``.rcc`` containers and channel strings, which shows that ``docs/format.md`` is enough.

It follows that page section by section, and imports nothing but Python's standard library.
"""
