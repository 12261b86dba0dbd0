import pytest
import torch

from tsfast.bench.cases import OpCase
from tsfast.bench.measure import peak_memory
from tsfast.host.processes import in_fresh_process
from tsfast.samples import all_samples
from tsfast.samples.comparison import errors


@pytest.mark.parametrize("seed", range(6))
def test_several_blocks_of_queries(isa, seed, threads):
    threads(1 + seed % 3)
    torch.manual_seed(seed)
    bounds = {"batch": (16, 20), "tokens": (65, 160), "heads": (1, 4), "size": (1, 33)}
    sizes = {name: int(torch.randint(*span, ())) for name, span in bounds.items()}
    samples = all_samples()["self_attention"]
    assert max(errors(samples, samples.build(**sizes), "cpu").values()) < 1e-5


def test_memory_is_linear_in_the_tokens():
    sizes = {"batch": 16, "tokens": 1500, "heads": 1}  # 144 MB for one table of weights
    assert in_fresh_process(peak_memory, OpCase("self_attention", sizes), "tsfast") < 50e6
