"""Picture files: finding, reading and writing them. Nothing here imports torch."""
