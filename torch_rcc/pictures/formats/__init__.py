"""Readers for what each format declares and Pillow ignores. ``table.py`` says which module reads which."""
