"""The feed-forward over bins. Its complex weight is one real matrix on interleaved parts."""

import triton
import triton.language as tl
from tsfast.kernels.stft import load_spec, spec_offsets, store_spec
from tsfast.kernels.tiles import kernel, span, split_block, tanh


@triton.jit
def real_matrix(weight: tl.tensor, i: tl.tensor, j: tl.tensor, parts: tl.tensor) -> tl.tensor:
    """Elements (i, j) of the complex `[M, M]` weight, as a map of interleaved parts."""
    at = i // 2 * parts + j // 2 * 2 + (i + j) % 2
    value = tl.load(weight + at, (i < parts) & (j < parts), 0.0)
    return tl.where(i % 2 > j % 2, -value, value)


@kernel
def mix_bins(
    spec: tl.tensor, weight: tl.tensor, bias: tl.tensor, gain: tl.tensor, dz: tl.tensor,
    result: tl.tensor, along_gain: tl.tensor, count: tl.tensor, parts: tl.tensor, frames: tl.tensor,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """With h = spec · weight + bias, over `count` series, this writes one of three things.

    Forward: z = spec + tanh(h). Given dz: the gradient of h, and a partial sum for that of the
    gain. Given dz and no bias, the weight is its adjoint: gain · dz + h, which is spec's gradient
    if `spec` holds that of h.
    """
    row, part = split_block(parts, ROWS, COLUMNS)
    series, frame = row // frames, row % frames
    present = series < count
    hidden = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, parts, DEPTH):
        k = span(first, DEPTH)
        values = load_spec(spec, spec_offsets(series, frame, k, parts, frames), present, k < parts)
        if bias is None:
            matrix = real_matrix(weight, part[None, :], k[:, None], parts)
        else:
            matrix = real_matrix(weight, k[:, None], part[None, :], parts)
        hidden = tl.dot(values, matrix, hidden, input_precision=PRECISION)
    offsets = spec_offsets(series, frame, part, parts, frames)
    if dz is not None:
        grad = load_spec(dz, offsets, present, part < parts)
        scaled = grad
        if gain is not None:
            scaled = grad * tl.load(gain)
    if bias is None:
        value = scaled + hidden
    else:
        squashed = tanh(hidden + tl.load(bias + part, part < parts, 0.0)[None, :])
        value = load_spec(spec, offsets, present, part < parts) + squashed
        if dz is not None:
            tl.store(along_gain + tl.program_id(0), tl.sum(value * grad))
            value = scaled * (1 - squashed * squashed)
    store_spec(result, offsets, present, part < parts, value)
