"""``ImageCodec``, which writes one ``.rcc`` file for each picture. Start reading at ``codec.py``."""
