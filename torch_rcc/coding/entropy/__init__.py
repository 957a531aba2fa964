"""The entropy coder, and the models of symbols that several methods share."""
