"""Saving and loading models: ours, CompressAI's, and classes that the user names."""
