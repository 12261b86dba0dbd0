"""Accelerates a whole program: `tsfast.accelerating()` and `tsfast run`. It names no library."""
