"""Turns one call of a module into a graph of torch calls, and guards on what its Python read.

The call is a real one: it runs once, on the caller's tensors, and its result and effects stand. Two
observers follow it: `tracing` notes each torch call, and `watching` each line of Python. A graph
may stand in for the code only if that Python did nothing but read `state` and set attributes of
modules. Otherwise the observers withdraw, and the call goes on.

Only example inputs get a pass that the user did not ask for. It runs on copies of the tensors and
on a private generator, and `watching` stops it before any other effect outside the model.
"""
