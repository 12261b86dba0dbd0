"""The Triton kernels, installed as `tsfast.kernels`. Each file holds one op family."""
