"""Where the tests run ops: every back end and instruction set that this machine has."""

import importlib.util
from typing import NamedTuple

import torch

from tsfast.backends import native


class Target(NamedTuple):
    backend: str
    device: str
    isa: str | None = None

    def __str__(self):
        return self.isa or self.backend


DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
CPU = [Target("cpu", "cpu", isa) for isa in native.INSTRUCTION_SETS]
TRITON = [Target("triton", DEVICE)] if importlib.util.find_spec("triton") else []
TARGETS = [*CPU, *TRITON, Target("reference", DEVICE)]
KERNELS = [*CPU[:1], *TRITON]
