"""The package's own architectures, and the weights that it ships."""
