"""The process and the machine: devices, precisions, forks, and the ranks of a launcher."""
