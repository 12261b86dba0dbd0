"""Turns one call of a module into a graph of torch calls, and guards on what its Python read.

The call is a real one: it runs once, on the caller's tensors, and its result and effects stand.
`trace` runs it under two tracers. `torch_tracer` adds a node for each torch call. `python_tracer`
reads each line's `bytecode`, and adds to `state` what that line can reach; `guards` check it before
later calls. A graph may stand in for the code only if that Python did nothing but read the state
and set attributes of modules. Otherwise the tracers withdraw, and the call goes on.

Only example inputs get a pass that the user did not ask for. It runs on copies of the tensors and
on a private generator, and stops before any other effect outside the model.
"""
