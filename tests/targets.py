"""Where the tests run ops: every back end and instruction set that this machine has."""

import importlib.util
from typing import NamedTuple

import pytest
import torch

from tsfast.backends import native
from tsfast.samples import all_samples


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


def triton_samples():
    """The samples of the ops that have Triton kernels, by name."""
    return {name: x for name, x in all_samples().items() if x.has_triton_kernel}


def case(*values, slow):
    """One case of `parametrize`. It may be slow if a quick one takes the same path."""
    name = "-".join(getattr(x, "name", None) or str(x) for x in values)
    return pytest.param(*values, marks=[pytest.mark.slow] * slow, id=name)
