"""The package's own architectures, and the weights that it ships."""

from torch_rcc.zoo.old_paths import keep_importable

keep_importable()
