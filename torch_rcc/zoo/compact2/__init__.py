"""The ``compact2`` architecture, which every shipped model but ``compact-v1`` has."""
