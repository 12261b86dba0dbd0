"""Launchers for `tsfast.kernels`. Each has the signature of its C++ twin."""
