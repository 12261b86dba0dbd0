"""What the library needs from its machine: memory, processes, files and torch's private names."""
