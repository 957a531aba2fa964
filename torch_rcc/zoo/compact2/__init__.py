"""The ``compact2`` architecture, of the weights ``compact-v2`` and ``visual-v1``: any quality from 1 to 12."""
