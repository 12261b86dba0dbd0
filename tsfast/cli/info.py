"""Show which back end serves each op, and why."""

import argparse
from importlib import metadata

import torch

from tsfast.backends import BACKENDS, native, refusal, verdicts
from tsfast.cli._arguments import DEVICE
from tsfast.host.tables import markdown_table
from tsfast.samples import all_samples
from tsfast.training.ranks import pick_device

parser = argparse.ArgumentParser(parents=[DEVICE])


def run(args: argparse.Namespace) -> None:
    x = torch.empty(0, device=pick_device(args.device))
    print(f"tsfast {metadata.version('tsfast-kernels')}, torch {torch.__version__}")
    print(f"device {x.device}, {torch.get_num_threads()} threads")
    if native.INSTRUCTION_SETS:
        chosen, known = native.instruction_set(), ", ".join(native.INSTRUCTION_SETS)
        print(f"instruction set {chosen}, of {known}")
        print(f"the C++ kernels run on {native.kernel_threads()} threads")
    reasons = {name: refusal(name, x.device, x.dtype, has_cuda_kernel=True) for name in BACKENDS}
    rows = [{"back end": name, "status": why or "available"} for name, why in reasons.items()]
    print(f"\n{markdown_table(rows)}\n")
    rows = [
        {"op": name, "float32 and half": samples.backend_for(x), "float64": "reference"}
        for name, samples in all_samples().items()
    ]
    print(markdown_table(rows))
    if found := verdicts.stored(x.device):
        print(f"\n{markdown_table([verdict._asdict() for verdict in found])}")
    elif x.is_cuda:
        print("\nNo kernel has been tested on this device yet.")
    print("\nEach op takes the fastest available back end, unless TSFAST_BACKEND forces one.")
