"""The headline cases, each with the speed-up that it is meant to reach on two CPU threads."""

from dataclasses import dataclass

from tsfast.bench.cases import Case, ExpertsCase, ModelCase, OpCase


@dataclass(frozen=True)
class Target:
    """`speedup` is over the faster baseline; with `over_eager`, over eager, and then tsfast must
    also be ahead of torch.compile. `memory` is the largest share of the baseline's peak."""

    case: Case
    speedup: float
    over_eager: bool = False
    memory: float | None = None


def _series(batch: int, length: int, channels: int) -> dict[str, int]:
    return {"batch": batch, "length": length, "channels": channels}


TARGETS = {
    "spectral_modulate-C321": Target(
        OpCase("spectral_modulate", {**_series(64, 96, 321), "slots": (24, 7)}), 8
    ),
    "spectral_modulate-C7": Target(
        OpCase("spectral_modulate", {**_series(256, 96, 7), "slots": (24,)}), 5
    ),
    "instance_norm": Target(OpCase("instance_norm", _series(32, 336, 321)), 5, over_eager=True),
    "timeemb-C321": Target(ModelCase("timeemb", 64, 321, 96, 96), 2.5, memory=0.5),
    "timeemb-C7": Target(ModelCase("timeemb", 256, 7, 96, 96), 2),
    "tfdnet-ik-C7": Target(ModelCase("tfdnet-ik", 128, 7, 512, 96), 6),
    "tfdnet-mk-C7": Target(ModelCase("tfdnet-mk", 128, 7, 512, 96), 4),
    "tfdnet-ik-C321": Target(ModelCase("tfdnet-ik", 8, 321, 720, 720), 2.5),
    "tfdnet-ik-L1440": Target(ModelCase("tfdnet-ik", 8, 321, 1440, 720), 1, memory=0.5),
    "tfdnet-ik-inference": Target(ModelCase("tfdnet-ik", 1, 7, 96, 192, inference=True), 8),
    "dropout": Target(OpCase("dropout", {"batch": 10752, "width": 128}), 10, over_eager=True),
    "series_decompose": Target(
        OpCase("series_decompose", {**_series(32, 336, 321), "kernel_size": 25}), 5, over_eager=True
    ),
    "experts-top1": Target(ExpertsCase(1536, 112, 16, 1), 4),
    "experts-top2": Target(ExpertsCase(1536, 112, 16, 2), 3),
    "tfps": Target(ModelCase("tfps", 128, 7, 96, 96, {"num_experts": 16}), 4, memory=0.5),
    "tfps-inference": Target(ModelCase("tfps", 1, 7, 96, 192, inference=True), 2),
    "periodic_embed": Target(
        OpCase("periodic_embed", {"batch": 32, "length": 816, "count": 256}), 3, over_eager=True
    ),
    "patchlinear-inference": Target(ModelCase("patchlinear", 32, 321, 336, 96, inference=True), 20),
    "patchlinear": Target(ModelCase("patchlinear", 32, 7, 336, 96), 2.5),
    "patchtst": Target(ModelCase("patchtst", 32, 7, 336, 96), 1.5),
}
