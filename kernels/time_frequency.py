"""The feed-forward over bins. Its complex weight is one real matrix on interleaved parts."""

import triton
import triton.language as tl
from tsfast.kernels.stft import spec_offsets
from tsfast.kernels.tiles import load_matrix, span, split_block, tanh


@triton.jit
def mix_bins(
    spec: tl.tensor, matrix: tl.tensor, bias: tl.tensor, gain: tl.tensor, dz: tl.tensor,
    result: tl.tensor, along_gain: tl.tensor, count: tl.tensor, parts: tl.tensor, frames: tl.tensor,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """With h = spec · matrix + bias, over `count` series, this writes one of three things.

    Forward: z = spec + tanh(h). Given dz: the gradient of h, and a partial sum for that of the
    gain. Given dz and no bias: gain · dz + h, which is spec's gradient if `spec` holds that of h.
    """
    row, part = split_block(parts, ROWS, COLUMNS)
    series, frame = row // frames, row % frames
    hidden = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, parts, DEPTH):
        k = span(first, DEPTH)
        inside = (series < count)[:, None] & (k < parts)[None, :]
        values = tl.load(spec + spec_offsets(series, frame, k, parts, frames), inside, 0.0)
        hidden = tl.dot(
            values, load_matrix(matrix, k, part, parts, parts), hidden, input_precision=PRECISION
        )
    offsets = spec_offsets(series, frame, part, parts, frames)
    inside = (series < count)[:, None] & (part < parts)[None, :]
    if dz is not None:
        grad = tl.load(dz + offsets, inside, 0.0)
        scaled = grad
        if gain is not None:
            scaled = grad * tl.load(gain)
    if bias is None:
        value = scaled + hidden
    else:
        squashed = tanh(hidden + tl.load(bias + part, part < parts, 0.0)[None, :])
        value = tl.load(spec + offsets, inside, 0.0) + squashed
        if dz is not None:
            tl.store(along_gain + tl.program_id(0), tl.sum(value * grad))
            value = scaled * (1 - squashed * squashed)
    tl.store(result + offsets, value, inside)
