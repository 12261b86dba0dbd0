"""Triton kernels, one file per op family. Their launchers are in `tsfast.backends.triton`."""
