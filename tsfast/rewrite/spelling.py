"""One name and one list of parameters for each torch call that a rule reads.

A call with an argument that is not listed here matches no pattern.
"""

from numbers import Integral
from typing import Any

from torch.fx import Node

SYNONYMS = {
    **dict.fromkeys(("truediv", "true_divide", "divide"), "div"),
    **dict.fromkeys(("concat", "concatenate"), "cat"),
    **dict.fromkeys(("swapaxes", "swapdims"), "transpose"),
    **dict.fromkeys(("bmm", "__matmul__"), "matmul"),
    "multiply": "mul",
    "subtract": "sub",
    "__pow__": "pow",
    "arccos": "acos",
    "moveaxis": "movedim",
    "view": "reshape",
    "view_as": "reshape",
    "reshape_as": "reshape",
}
_KEYWORDS = {"axis": "dim", "keepdims": "keepdim", "train": "training", "self": "input"}
_PER_AXIS = ("stride", "padding", "output_padding", "dilation", "kernel_size")

RECURRENT = ("lstm", "gru", "rnn_tanh", "rnn_relu")
REQUIRED: Any = object()


def _parameters(required: str, **defaults: Any) -> dict[str, Any]:
    return {**dict.fromkeys(required.split(), REQUIRED), **defaults}


_CONVOLUTION = _parameters("input weight", bias=None, stride=1, padding=0, dilation=1, groups=1)
_RECURRENT = _parameters(
    "input hx params has_biases num_layers dropout_p training bidirectional batch_first",
    batch_sizes=None,
)
PARAMETERS = {
    **{name: _parameters("input other") for name in ("add", "sub", "mul", "div", "matmul")},
    **{n: _parameters("input") for n in ("sqrt", "rsqrt", "square", "detach", "tanh", "sigmoid")},
    **{name: _parameters("input", inplace=False) for name in ("relu", "silu")},
    **{n: _parameters("input", dim=None, keepdim=False, dtype=None) for n in ("sum", "mean")},
    **{name: _parameters("tensors", dim=0) for name in ("cat", "stack")},
    **dict.fromkeys(("conv1d", "conv2d"), _CONVOLUTION),
    **dict.fromkeys(RECURRENT, _RECURRENT),
    "conv_transpose1d": _parameters(
        "input weight", bias=None, stride=1, padding=0, output_padding=0, groups=1, dilation=1
    ),
    "gelu": _parameters("input", approximate="none"),
    "leaky_relu": _parameters("input", negative_slope=0.01, inplace=False),
    "elu": _parameters("input", alpha=1.0, inplace=False),
    "glu": _parameters("input", dim=-1),
    "pow": _parameters("input exponent"),
    "var": _parameters("input", dim=None, unbiased=True, keepdim=False, correction=None),
    "normalize": _parameters("input", p=2.0, dim=1, eps=1e-12, out=None),
    "linear": _parameters("input weight", bias=None),
    "dropout": _parameters("input", p=0.5, training=True, inplace=False),
    "softmax": _parameters("input", dim=None, dtype=None, _stacklevel=3),
    "masked_fill": _parameters("input mask value"),
    "unsqueeze": _parameters("input dim"),
    "triu": _parameters("input", diagonal=0),
    "pad": _parameters("input pad", mode="constant", value=None),
    "unfold": _parameters("input dimension size step"),
    "avg_pool1d": _parameters(
        "input kernel_size", stride=None, padding=0, ceil_mode=False, count_include_pad=True
    ),
    "layer_norm": _parameters("input normalized_shape", weight=None, bias=None, eps=1e-5),
    "rms_norm": _parameters("input normalized_shape", weight=None, eps=None),
    "batch_norm": _parameters(
        "input running_mean running_var",
        weight=None, bias=None, training=False, momentum=0.1, eps=1e-5,
    ),
    "addcmul": _parameters("input tensor1 tensor2"),
    "getitem": _parameters("input index"),
    "scaled_dot_product_attention": _parameters(
        "query key value",
        attn_mask=None, dropout_p=0.0, is_causal=False, scale=None, enable_gqa=False,
    ),
    "multi_head_attention_forward": _parameters(
        "query key value embed_dim_to_check num_heads in_proj_weight in_proj_bias bias_k bias_v "
        "add_zero_attn dropout_p out_proj_weight out_proj_bias",
        training=True, key_padding_mask=None, need_weights=True, attn_mask=None,
        use_separate_proj_weight=False, q_proj_weight=None, k_proj_weight=None, v_proj_weight=None,
        static_k=None, static_v=None, average_attn_weights=True, is_causal=False,
    ),
}  # fmt: skip


def named_arguments(name: str, args: Any, kwargs: Any) -> dict[str, Any] | None:
    """None if the call is not listed, or has other arguments.

    An option that torch takes for each axis, such as a stride or the `dim` of a sum, is a tuple.
    """
    parameters = PARAMETERS.get(name)
    if parameters is None or len(args) > len(parameters):
        return None
    if name in RECURRENT and len(args) == 9 and type(args[3]) is not bool:  # on a packed sequence
        args = args[0], *args[2:], False, args[1]
    given = {_KEYWORDS.get(key, key): x for key, x in kwargs.items()}
    found = {**parameters, **dict(zip(parameters, args, strict=False)), **given}
    for key in ("dim",) if name in ("sum", "mean", "var") else found.keys() & _PER_AXIS:
        x = (found[key],) if isinstance(found[key], Integral | Node) else found[key]
        if isinstance(x, list | tuple):
            found[key] = tuple(x) * (2 if name == "conv2d" and len(x) == 1 else 1)
    complete = len(found) == len(parameters) and not any(x is REQUIRED for x in found.values())
    return found if complete else None
