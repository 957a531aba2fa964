"""Whole arrays to bytes and back: compiled kernels, one file per method, no ``nn.Module``.

Arrays here are flat float64, with the prior's mean removed, in units of the channel's noise.
"""
