"""The lowest floor: what the library needs of its machine, from memory to files and figures."""
