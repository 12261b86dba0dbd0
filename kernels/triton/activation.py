"""Activation functions and their derivatives, in registers, over the whole range of float32."""

import triton
import triton.language as tl

# In the order of csrc/ops/activation.h.
RELU, GELU, GELU_TANH, SILU, TANH, SIGMOID, LEAKY_RELU, ELU, IDENTITY = map(tl.constexpr, range(9))


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    """By its series near zero, where the exponential form cancels."""
    decay, square = tl.exp(-2 * tl.abs(x)), x * x
    far = 1 - 2 * decay / (1 + decay)  # ends at exactly one, although a GPU's division is not exact
    near = x * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(square < 0.04, near, tl.where(x < 0, -far, far))


@triton.jit
def logistic(x: tl.tensor) -> tl.tuple:
    decay = tl.exp(-tl.abs(x))
    larger = 1 / (1 + decay)
    return tl.where(x < 0, decay * larger, larger), decay * larger * larger


@triton.jit
def activated(x: tl.tensor, ACTIVATION: tl.constexpr) -> tl.tuple:
    """The value and the derivative. `tl.maximum` is not used, as on a GPU it drops a NaN."""
    if ACTIVATION == RELU:
        value, derivative = tl.where(x < 0, 0.0, x), tl.where(x <= 0, 0.0, 1.0)
    elif ACTIVATION == GELU:
        cumulative = 0.5 + 0.5 * tl.erf(x * 0.7071067811865476)
        density = tl.exp(-0.5 * x * x) * 0.3989422804014327
        value, derivative = x * cumulative, cumulative + x * density
    elif ACTIVATION == GELU_TANH:
        near = tl.where(x > 20, 20.0, tl.where(x < -20, -20.0, x))
        gate, rise = logistic(near * (1.59576912 + 0.07135481627 * near * near))
        value, derivative = x * gate, gate + near * rise * (1.59576912 + 0.2140644488 * near * near)
    elif ACTIVATION == SILU:
        gate, rise = logistic(x)
        value, derivative = x * gate, gate + x * rise
    elif ACTIVATION == TANH:
        value = tanh(x)
        derivative = 1 - value * value
    elif ACTIVATION == SIGMOID:
        value = logistic(x)[0]
        derivative = value * (1 - value)
    elif ACTIVATION == LEAKY_RELU:
        derivative = tl.where(x > 0, 1.0, 0.01)
        value = x * derivative
    elif ACTIVATION == ELU:
        below = tl.where(x > 0, 0.0, x)
        half = tanh(below / 2)  # exp(x) - 1 would cancel near zero
        value, derivative = tl.where(x > 0, x, 2 * half / (1 - half)), tl.exp(below)
    else:
        value, derivative = x, tl.full(x.shape, 1.0, tl.float32)
    return value, derivative


@triton.jit
def through_activation(x: tl.tensor, grad: tl.tensor, ACTIVATION: tl.constexpr) -> tl.tensor:
    """The gradient of x. As in torch, a ReLU that is off passes nothing, not even a NaN."""
    if ACTIVATION == RELU:
        grad = tl.where(x <= 0, 0.0, grad)
    else:
        grad *= activated(x, ACTIVATION)[1]
    return grad
