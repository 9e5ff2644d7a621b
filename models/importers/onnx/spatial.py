"""Rules for padding, convolution and pooling."""

from __future__ import annotations

from collections.abc import Sequence

from nnsbf.models.graph import layers, windows
from nnsbf.models.graph.builder import maximum
from nnsbf.models.graph.layers import Value
from nnsbf.models.networks.samples import UnsupportedError

from .call import Call, Rule


def _window(call: Call, kernel: Sequence[int]) -> windows.Window:
    rank = len(kernel)
    strides, dilations = call.get("strides", [1] * rank), call.get("dilations", [1] * rank)
    pads, automatic = call.get("pads", [0] * 2 * rank), call.get("auto_pad", "NOTSET")
    if automatic == "VALID":
        pads = [0] * 2 * rank
    elif automatic.startswith("SAME"):
        fields = zip(call.x.shape[2:], kernel, strides, dilations, strict=True)
        totals = [max((-(-n // s) - 1) * s + (k - 1) * d + 1 - n, 0) for n, k, s, d in fields]
        less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
        pads = less + more if automatic == "SAME_UPPER" else more + less
    return windows.Window(kernel, strides, dilations, pads[:rank], pads[rank:], bool(call.get("ceil_mode")))


def _pool_window(call: Call) -> windows.Window:
    """Where onnxruntime's automatic padding is not the standard's, the file does not settle the function."""
    kernel, automatic = call.get("kernel_shape"), call.get("auto_pad", "NOTSET")
    window = _window(call, kernel)
    if automatic.startswith("SAME"):
        if max(window.dilations) > 1:
            raise UnsupportedError("with dilations and SAME padding, on which runtimes differ")
        if any((n - 1) % s + 1 > k for n, k, s in zip(call.x.shape[2:], kernel, window.strides, strict=True)):
            raise UnsupportedError("with SAME padding and a stride past its kernel, on which runtimes differ")
    if automatic == "VALID" and window.ceil:
        raise UnsupportedError("with ceil_mode and VALID padding, on which runtimes differ")
    return window


def _biased(call: Call, result: Value) -> Value:
    bias = call.option(2)
    return result if bias is None else result + layers.per_channel(layers.reshape(bias, [-1]), result)


def _conv(call: Call) -> Value:
    weight = call.inputs[1]
    return _biased(call, windows.convolve(call.x, weight, _window(call, weight.shape[2:]), call.get("group", 1)))


def _conv_transpose(call: Call) -> Value:
    if call.get("output_shape") or call.get("auto_pad", "").startswith("SAME"):
        raise UnsupportedError("without explicit pads")
    weight = call.inputs[1]
    window = _window(call, weight.shape[2:])
    extra = call.get("output_padding", [0] * len(window.kernel))
    return _biased(call, windows.convolve_transposed(call.x, weight, window, call.get("group", 1), extra))


def _pad(call: Call) -> Value:
    rank = len(call.x.shape)
    pads, axes = call.integers(1, "pads"), call.integers(3, "axes", range(rank))
    widths = [(0, 0)] * rank
    for axis, before, after in zip(axes, pads[: len(axes)], pads[len(axes) :], strict=True):
        widths[axis] = (before, after)
    return windows.pad(call.x, widths, call.get("mode", "constant"), call.option(2, "value", 0))


RULES: dict[str, Rule] = {
    "Conv": _conv,
    "ConvTranspose": _conv_transpose,
    "Pad": _pad,
    "AveragePool": lambda c: windows.average_pool(c.x, _pool_window(c), bool(c.get("count_include_pad"))),
    "MaxPool": lambda c: windows.max_pool(c.x, _pool_window(c)),
    "GlobalAveragePool": lambda c: layers.mean(c.x, range(2, len(c.x.shape)), keep=True),
    "GlobalMaxPool": lambda c: layers.fold(maximum, c.x, range(2, len(c.x.shape)), keep=True),
}
