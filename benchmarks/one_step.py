"""One small training step of each named model on the GPU kernels, for compute-sanitizer."""

import sys

import torch

import tsfast
from tests.models.small import loss_curve
from tests.targets import DEVICE
from tests.without_gpu.interpreter import quick_interpreter
from tsfast.backends import refusal
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, evaluate


def cuda_kernel_step():
    samples = all_samples()["lowrank_bin_matmul"]
    with tsfast.use_backend("cuda"):
        evaluate(samples.op, convert(samples.arguments(), lambda x: x.to(DEVICE)))


for name in sys.argv[1:]:
    with tsfast.use_backend("triton"), quick_interpreter():
        loss = loss_curve(name, steps=1, batch=2, device=DEVICE).item()
    if name == "tfdnet-ik" and not refusal("cuda", torch.device(DEVICE), torch.float32, True):
        cuda_kernel_step()
    print(f"{name}: one step, with loss {loss:.3f}")
