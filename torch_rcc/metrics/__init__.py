"""Measures of how much two pictures differ, written in torch so that they can also be descended."""
