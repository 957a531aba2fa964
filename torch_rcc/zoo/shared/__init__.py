"""The layers and conventions that both compact architectures use."""
