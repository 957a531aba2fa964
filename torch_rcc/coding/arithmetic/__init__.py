"""What every method computes with, the same to the bit on every machine."""
