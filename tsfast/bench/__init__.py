"""Benchmark cases and how they are measured. `tsfast bench` and benchmarks/ both use them."""
