"""How torch's operators and tsfast's primitives become a plan's steps.

A rule is `rule(to, y, *arguments)`. It takes a `Builder`, the operator's first result and its
arguments, and raises `Unsupported` to leave the operator to torch.
"""
