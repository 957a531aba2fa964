"""Bytes and text on their way in and out: binary fields, atomic writes, and the terminal."""
