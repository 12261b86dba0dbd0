from tsfast.samples.declaration import Arguments, Sizes, complex_normal, samples

AWKWARD: list[Sizes] = [
    {"batch": 1, "channels": 1, "bins": 1, "frames": 1},
    {"batch": 17, "channels": 1, "bins": 2, "frames": 33},
    {"batch": 2, "channels": 53, "bins": 1, "frames": 8},
]
PAPER: list[Sizes] = [{"batch": 128, "channels": 7, "bins": 5, "frames": 129}]


@samples(awkward=AWKWARD, paper=PAPER)
def bin_matmul(batch: int = 3, channels: int = 2, bins: int = 3, frames: int = 5) -> Arguments:
    spec = complex_normal(batch, channels, bins, frames)
    return {"spec": spec, "weight": complex_normal(bins, frames, frames) / frames**0.5}


@samples(
    awkward=[*AWKWARD, {"kernels": 1, "p": 0.0}, AWKWARD[1] | {"kernels": 7}],
    paper=[PAPER[0] | {"kernels": 4}],
)
def gated_bin_matmul(
    batch: int = 3, channels: int = 2, bins: int = 3, frames: int = 5, kernels: int = 3
) -> Arguments:
    return {
        "spec": complex_normal(batch, channels, bins, frames),
        "weight": complex_normal(kernels, bins, frames, frames) / frames**0.5,
        "gate": complex_normal(kernels, bins, frames) / (bins * frames) ** 0.5,
        "p": 0.2,
    }
