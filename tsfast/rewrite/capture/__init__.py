"""Turns one pass through a module into a graph of torch calls, and guards on what Python read.

The module's own code runs once, on copies of its tensors, and is then rolled back. Two observers
follow it: `tracing` notes each torch call, and `watching` each line of Python. A graph may stand in
for the code only if that Python did nothing but read `state` and store tensors on modules.
"""
