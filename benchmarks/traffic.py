"""A frozen model beside the model itself, over streams of requests whose shapes vary.

Run `python -m benchmarks.traffic`. Both sides serve each request in turn, on one thread. Any
planning within the stream is timed, and `freeze` itself is not.
"""

import argparse
import random
import time

import numpy as np
import torch
from torch import nn

import tsfast
from tsfast.runtime.compare import RULE, compare
from tsfast.runtime.trees import leaves


def transformer():
    layer = nn.TransformerEncoderLayer(32, 4, 64, batch_first=True)
    model = nn.Sequential(nn.Linear(96, 32), layer, nn.Linear(32, 24))
    return model, lambda batch, length: torch.randn(batch, length // 16, 96)


def bolt():
    from chronos import BaseChronosPipeline

    model = BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-tiny").model
    return model, lambda batch, length: torch.randn(batch, length).cumsum(1)


MODELS = {"transformer": transformer, "chronos-bolt-tiny": bolt}
STREAMS = {  # the batch and the length of a request
    "batches": lambda: (random.randint(1, 16), 512),
    "lengths": lambda: (1, random.randint(64, 512)),
    "both": lambda: (random.randint(1, 16), random.randint(64, 512)),
}


@torch.no_grad()
def measure(model, frozen, requests):
    seconds = np.empty((len(requests), 2))
    for i, x in enumerate(requests):
        results = []
        for side, serve in enumerate((model, frozen)):
            start = time.perf_counter()
            results.append(serve(x))
            seconds[i, side] = time.perf_counter() - start
        assert not compare(*map(leaves, results), RULE[0])
    totals, tails = seconds.sum(0), np.percentile(seconds, 99, 0)
    return f"{totals[0] / totals[1]:.2f}× as fast, with {tails[1] / tails[0]:.2f} of the p99"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=[*MODELS])
    parser.add_argument("--requests", type=int, default=500)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.models:
        model, request = MODELS[name]()
        for stream, shape in STREAMS.items():
            random.seed(0)
            frozen = tsfast.freeze(model.eval(), request(1, 512))
            requests = [request(*shape()) for _ in range(args.requests)]
            print(f"{name}, {stream}: {measure(model, frozen, requests)}")


if __name__ == "__main__":
    main()
