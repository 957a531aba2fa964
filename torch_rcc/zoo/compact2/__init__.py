"""The ``compact2`` architecture: full rank, at any quality from 1 to 12."""
