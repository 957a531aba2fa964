"""What models, files and commands all assume of a quality."""

DEFAULT_QUALITY = 4
STEPS_PER_QUALITY = 20  # that a file can record; a step changes the size by about 1.5%
