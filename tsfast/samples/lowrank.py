from tsfast.samples.bins import AWKWARD
from tsfast.samples.declaration import Arguments, complex_normal, samples


@samples(
    awkward=[
        *AWKWARD,
        {"rank": 1},
        {"batch": 1, "bins": 3, "frames": 11},
        {"batch": 13, "bins": 1, "frames": 41},
        {"bins": 1, "frames": 19, "rank": 67},
    ],
    paper=[
        {"batch": 8, "channels": 321, "bins": 17, "frames": 46, "rank": 64},
        {"batch": 128, "channels": 7, "bins": 5, "frames": 129, "rank": 7},
    ],
    has_cuda_kernel=True,
)
def lowrank_bin_matmul(
    batch: int = 3, channels: int = 3, bins: int = 2, frames: int = 5, rank: int = 2
) -> Arguments:
    return {
        "spec": complex_normal(batch, channels, bins, frames),
        "mix": complex_normal(channels, rank) / rank**0.5,
        "basis": complex_normal(rank, bins, frames, frames) / frames**0.5,
    }
