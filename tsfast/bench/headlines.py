"""The headline cases."""

from tsfast.bench.cases import Case, ExpertsCase, ModelCase, OpCase
from tsfast.training import recipe_for


def _series(batch: int, length: int, channels: int) -> dict[str, int]:
    return {"batch": batch, "length": length, "channels": channels}


_TFPS = {"norm": "batch", "attention_dropout": 0.3}  # as it is trained on any file

HEADLINES: dict[str, Case] = {
    "spectral_modulate-C321": OpCase(
        "spectral_modulate", {**_series(64, 96, 321), "slots": (24, 7)}
    ),
    "spectral_modulate-C7": OpCase("spectral_modulate", {**_series(256, 96, 7), "slots": (24,)}),
    "instance_norm": OpCase("instance_norm", _series(32, 336, 321)),
    "timeemb-C321": ModelCase("timeemb", 64, 321, 96, 96),
    "timeemb-C7": ModelCase("timeemb", 256, 7, 96, 96),
    "tfdnet-ik-C7": ModelCase("tfdnet-ik", 128, 7, 512, 96),
    "tfdnet-mk-C7": ModelCase("tfdnet-mk", 128, 7, 512, 96),
    "tfdnet-ik-C321": ModelCase("tfdnet-ik", 8, 321, 720, 720),
    "tfdnet-ik-L1440": ModelCase("tfdnet-ik", 8, 321, 1440, 720),
    "tfdnet-ik-inference": ModelCase("tfdnet-ik", 1, 7, 96, 192, inference=True),
    "dropout": OpCase("dropout", {"batch": 10752, "width": 128}),
    "series_decompose": OpCase("series_decompose", {**_series(32, 336, 321), "kernel_size": 25}),
    "experts-top1": ExpertsCase(1536, 112, 16, 1),
    "experts-top2": ExpertsCase(1536, 112, 16, 2),
    "tfps": ModelCase("tfps", 128, 7, 96, 96, _TFPS | {"num_experts": 16}),
    "tfps-as-scored": ModelCase("tfps", 128, 7, 96, 96, recipe_for("tfps", "ETTh1", 96).options),
    "tfps-inference": ModelCase("tfps", 1, 7, 96, 192, _TFPS, inference=True),
    "periodic_embed": OpCase("periodic_embed", {"batch": 32, "length": 816, "count": 256}),
    "patchlinear-inference": ModelCase("patchlinear", 32, 321, 336, 96, inference=True),
    "patchlinear": ModelCase("patchlinear", 32, 7, 336, 96),
    "patchtst": ModelCase("patchtst", 32, 7, 336, 96),
}
ALGEBRA = ("patchlinear-inference",)  # folding, which plain PyTorch could do too
PARTLY_ALGEBRA = ("timeemb-C7",)  # see models/timeemb_folded.py
