"""Architectures, checkpoints, and the shipped weights."""
