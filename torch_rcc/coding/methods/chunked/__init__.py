"""What ``orc`` and ``hybrid`` share: cutting elements into chunks, and searching each."""
