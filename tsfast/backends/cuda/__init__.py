"""Launchers for the CUDA C++ kernels in csrc/cuda."""
