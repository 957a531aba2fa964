"""Images to ``.rcc`` files and back."""
