"""What every other folder relies on: files, the terminal, devices, precisions, forks, and nested tensors."""
