"""What only strings of version 1 hold. It is read for good, and never written."""
