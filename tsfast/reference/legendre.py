"""FiLM's Legendre memory."""

import torch
from torch import Tensor


def legendre_states(x: Tensor, transition: Tensor, drive: Tensor) -> Tensor:
    """`[L, ..., order]`: `c_t = transition · c_(t-1) + drive · x_t` along the last axis of x."""
    states = [x.new_zeros(*x.shape[:-1], len(drive))]
    for step in x.unbind(-1):
        states.append(states[-1] @ transition.T + step[..., None] * drive)
    return torch.stack(states[1:])


def lowest_modes(states: Tensor, real: Tensor, imaginary: Tensor) -> Tensor:
    """Mixes the lowest modes of `[..., order, L]` by weights `[order, outputs, modes]`."""
    spectrum = torch.fft.rfft(states)[..., : real.shape[2]]
    mixed = torch.einsum("...im,iom->...om", spectrum, torch.complex(real, imaginary))
    return torch.fft.irfft(mixed, states.shape[-1])


def legendre_memory(
    x: Tensor, transition: Tensor, drive: Tensor, real: Tensor, imaginary: Tensor, step: int
) -> Tensor:
    states = legendre_states(x, transition, drive).movedim(0, -1)
    return lowest_modes(states, real, imaginary)[..., step]
