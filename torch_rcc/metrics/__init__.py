"""Measures of how much two pictures differ. Each is a module here, and a record in ``table.py``."""
