"""Formats that nnsbf does not read, told by content or suffix, each with the line that converts it."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from nnsbf.models.errors import InputError

_HEAD = 1 << 16  # bytes in which a signature is looked for: Keras's attributes come after HDF5's own tables


class Foreign(NamedTuple):
    """``signature`` matches the start of the file. ``members`` are names in a zip file or a folder."""

    name: str
    fix: str
    suffixes: tuple[str, ...] = ()
    signature: bytes = b""
    members: tuple[str, ...] = ()

    def error(self, path: Path) -> InputError:
        kind = "folder" if path.is_dir() else "file"
        return InputError(f"{path} is {self.name} {kind}: {self.fix.replace('FILE', path.name)}")


def _onnx(line: str) -> str:
    return f"convert it to ONNX with `{line}`"


_AS_WEIGHTS = "it holds weights without their network, so give the model as net.py:Name, with `weights` from"
MATLAB = Foreign(
    "a MATLAB",
    _onnx('load("FILE"); exportONNXNetwork(net, "model.onnx")'),
    (".mat",),
    rb"MATLAB \d",
)
SBX = Foreign(
    "an SBX (Stable-Baselines in JAX)",
    "load it with sbx, and "
    + _onnx('onnx.save(jax2onnx.to_onnx(act, [(1, n)]), "model.onnx")')
    + ", where act(x) gives the policy's deterministic action",
)
_COMPILED = "it is compiled for one runtime, so give the ONNX or .pt2 file that it was made from"
_FORMATS = (
    MATLAB,
    Foreign("an ONNX Runtime (ORT format)", "give the .onnx file that it was converted from", (".ort",), rb"....ORTM"),
    Foreign("a TensorRT", _COMPILED, (".engine", ".plan", ".trt"), rb"[pf]trt"),
    Foreign("an ExecuTorch", _COMPILED, (".pte",), rb"....ET\d\d"),
    Foreign("a Core ML", _COMPILED, (".mlmodel", ".mlpackage"), members=("Manifest.json",)),
    Foreign("an OpenVINO", _COMPILED, signature=rb"<\?xml[^>]*>\s*<net "),
    Foreign("an ncnn", _COMPILED, signature=rb"7767517\s"),
    Foreign("a Unity Sentis or Barracuda", _COMPILED, (".sentis", ".nn")),
    Foreign("a PaddlePaddle", _onnx("paddle2onnx"), (".pdmodel", ".pdparams", ".pdiparams")),
    Foreign("a Caffe", "copy its weights into a torch module", (".caffemodel", ".prototxt")),
    Foreign(
        "an ONNX text",
        'save it in the binary form with `onnx.save(onnx.load("FILE"), "model.onnx")`',
        (".onnxtxt", ".onnxtext", ".onnxjson", ".textproto", ".txtpb"),
    ),
    Foreign(
        "a tar, bzip2, xz, Zstandard, 7-Zip or RAR",
        "unpack it, and give the model inside",
        (".tgz",),
        rb".{257}ustar[\0 ]|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!",
    ),
    Foreign(
        "a Keras",
        _onnx('keras.saving.load_model("FILE").export("model.onnx", format="onnx")'),
        (".h5", ".hdf5", ".keras"),
        rb"\x89HDF.*(keras|model_weights|layer_names)",
        ("model.weights.h5",),
    ),
    Foreign(
        "a TensorFlow SavedModel",
        _onnx("python -m tf2onnx.convert --saved-model FILE --output model.onnx"),
        members=("saved_model.pb",),
    ),
    Foreign(
        "a TensorFlow",
        _onnx("python -m tf2onnx.convert --graphdef FILE --inputs x:0 --outputs y:0 --output model.onnx")
        + ", or with --saved-model and its folder",
        (".pb", ".pbtxt"),
    ),
    Foreign(
        "a TensorFlow Lite",
        _onnx("python -m tf2onnx.convert --tflite FILE --output model.onnx"),
        (".tflite",),
        rb"....TFL3",
    ),
    Foreign(
        "a JAX or Flax",
        "restore the parameters, and "
        + _onnx('onnx.save(jax2onnx.to_onnx(lambda x: model.apply(params, x), [(1, n)]), "model.onnx")'),
        (".msgpack", ".flax", ".orbax", ".eqx"),
        rb"[\x81-\x8f]\xa6params|\x80[\x02-\x05].{,400}(flax\.|jax\._src)",
        ("_CHECKPOINT_METADATA", "_METADATA", "manifest.ocdbt"),
    ),
    Foreign(
        "a safetensors",
        f'{_AS_WEIGHTS} `torch.save(safetensors.torch.load_file("FILE"), "weights.pt")`',
        (".safetensors",),
        rb'....\0\0\0\0\{\s*"',
    ),
    Foreign(
        "a NumPy",
        f'{_AS_WEIGHTS} `torch.save({{k: torch.tensor(v) for k, v in arrays.items()}}, "weights.pt")`',
        (".npy", ".npz"),
        rb"\x93NUMPY",
    ),
    Foreign(
        "a scikit-learn",
        _onnx('onnx.save(skl2onnx.to_onnx(joblib.load("FILE"), X[:1]), "model.onnx")'),
        (".joblib",),
        rb"\x80[\x02-\x05].{,16}sklearn\.",
    ),
    Foreign(
        "a Julia",
        "load the Flux model, and " + _onnx('ONNXNaiveNASflux.save("model.onnx", model)'),
        (".jld2", ".bson"),
        rb"HDF5-based Julia",
    ),
    Foreign(
        "an RLlib",
        "restore the policy, and " + _onnx('policy.export_model("out", onnx=17)'),
        members=("rllib_checkpoint.json", "policy_state.pkl"),
    ),
    Foreign(
        "a Stable-Baselines 2 (TensorFlow)",
        "copy `model.get_parameters()` into a torch module, and " + _onnx('torch.onnx.export(net, (x,), "model.onnx")'),
        members=("parameter_list",),
    ),
    Foreign(
        "a VecNormalize",
        "give it as `normalization`, and the policy's .zip file as the model",
        signature=rb"\x80[\x02-\x05].{,16}stable_baselines3\.common\.vec_env\.vec_normalize",
    ),
)


def by_content(path: Path) -> Foreign | None:
    with open(path, "rb") as file:
        head = file.read(_HEAD)
    return next((kind for kind in _FORMATS if kind.signature and re.match(kind.signature, head, re.DOTALL)), None)


def by_suffix(path: Path) -> Foreign | None:
    return next((kind for kind in _FORMATS if path.suffix.lower() in kind.suffixes), None)


def by_members(names: Collection[str]) -> Foreign | None:
    return next((kind for kind in _FORMATS if any(member in names for member in kind.members)), None)
