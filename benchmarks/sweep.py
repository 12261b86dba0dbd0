"""How the kernels hold up away from the papers' shapes."""

import itertools
import math
import statistics
from collections.abc import Iterator

from tests.targets import triton_samples
from tsfast.bench.cases import OpCase
from tsfast.bench.measure import speedup, time_variants
from tsfast.bench.table import Row, Settings
from tsfast.host.processes import in_fresh_process
from tsfast.samples import all_samples

MOST_VALUES = 10_000_000
SHAPES = list(itertools.product((1, 32, 256), (96, 192, 336, 509, 512, 720), (1, 7, 21, 321, 862)))


def shaped(op: str, batch: int, length: int, channels: int) -> OpCase:
    """The op as a model would call it whose series are `[batch, length, channels]`."""
    patches, token_width = length // 8, 16 * min(channels, 21)  # wider experts would not fit
    by_step = {"batch": batch * length, "width": channels}
    by_patch = {"batch": batch * channels * patches}
    sequences = {"batch": batch * channels, "tokens": patches}
    tokens = {"batch": batch * patches, "width": token_width}
    spectrogram = {"batch": batch, "channels": channels, "bins": 17, "frames": length // 16 + 1}
    sizes = {
        **dict.fromkeys(("dropout", "activation_dropout", "residual_dropout"), by_step),
        **dict.fromkeys(("feed_forward", "residual_norm", "residual_batch_norm"), by_patch),
        **dict.fromkeys(("self_attention", "fourier_mix"), sequences),
        **dict.fromkeys(("subspace_affinity", "subspace_route"), tokens),
        **dict.fromkeys(("bin_matmul", "gated_bin_matmul"), spectrogram),
        "dot_product_attention": sequences | {"keys": patches},
        "topk_route": {"batch": batch * patches},
        "moe_mlp": tokens | {"hidden": 4 * token_width},
        "lowrank_bin_matmul": spectrogram | {"rank": min(channels, 64)},
        "periodic_embed": {"batch": batch, "length": length, "count": channels},
        "mmd": {"batch": length, "others": length, "width": channels, "sigma": 2 * channels**0.5},
    }.get(op, {"batch": batch, "length": length, "channels": channels})
    return OpCase(op, all_samples()[op].paper[0] | sizes)


def over_eager(case: OpCase, device: str, seconds: float, rounds: int) -> float:
    return speedup(time_variants(case, ["eager", "tsfast"], device, seconds, rounds))


def _speedups(op: str, settings: Settings) -> dict[tuple[int, int, int], float]:
    """At each shape that gives the op other sizes."""
    found, tried = {}, []
    for shape in SHAPES:
        if math.prod(shape) <= MOST_VALUES and (case := shaped(op, *shape)) not in tried:
            tried.append(case)
            found[shape] = over_eager(case, settings.device, settings.seconds / 60, settings.rounds)
            if found[shape] < 1:
                longer = settings.seconds / 6
                found[shape] = over_eager(case, settings.device, longer, settings.rounds)
    return found


def sweep(settings: Settings) -> Iterator[Row]:
    """Every op over a sweep of shapes

    Speed-up over eager PyTorch, forward and backward, at B 1, 32 and 256; L 96, 192, 336, 509, 512
    and 720; C 1, 7, 21, 321 and 862; up to ten million values. A shape that seems slower is
    timed again for ten times as long, and that result stands.
    """
    for op in filter(settings.wants, triton_samples()):
        try:
            found = in_fresh_process(_speedups, op, settings)
        except MemoryError:
            yield {"op": op, "shapes": "a case does not fit in memory"}
            continue
        worst = min(found, key=found.__getitem__)
        yield {
            "op": op,
            "shapes": len(found),
            "slower at": sum(ratio < 1 for ratio in found.values()),
            "least": found[worst],
            "at B, L, C": ", ".join(map(str, worst)),
            "median": statistics.median(found.values()),
            "most": max(found.values()),
        }
