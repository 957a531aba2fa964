"""One image to one file and back: the container, tiles, targets and refining."""
