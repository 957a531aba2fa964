"""Coding of whole arrays to bytes and back, by compiled kernels. Nothing here is an ``nn.Module``.

Arrays here are flat float64, with the prior's mean removed, in units of the channel's noise.
"""
