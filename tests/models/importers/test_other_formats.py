"""`.nnet` files are read, and other known formats are named."""

import io
import zipfile

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem

from nnsbf.models import InputError, ResourceError, load_model

NNET = """\
// 2-3-2
2,2,2,3,
2,3,2,
0,
-1,-inf,
2,0.5,
0.5,-1,0.1,
2,4,0.25,
1,-1,
-2,0.5,
0,3,
0.1,
0,
-0.2,
1,1,0,
0,-1,2,
0,
-1,
"""


def test_nnet_clips_and_normalises(tmp_path):
    (tmp_path / "a.nnet").write_text(NNET.replace("\n", "\r\n"))
    network, points = load_model(tmp_path / "a.nnet"), np.random.default_rng(0).normal(size=(200, 2)) * 2
    for (x, y), found in zip(points, network(points), strict=True):
        a, b = (min(max(x, -1), 2) - 0.5) / 2, (min(y, 0.5) + 1) / 4
        h = max(a - b + 0.1, 0), max(0.5 * b - 2 * a, 0), max(3 * b - 0.2, 0)
        assert found == pytest.approx([(h[0] + h[1]) / 4 + 0.1, (2 * h[2] - h[1] - 1) / 4 + 0.1], abs=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_nnet_with_a_short_header_and_placeholders(tmp_path, encoding):
    (tmp_path / "a.txt").write_text("2\n1, 2, 1\n" + "0\n" * 5 + "1\n-1\n0\n0\n-0.9, 0.9\n0\n", encoding=encoding)
    assert load_model(tmp_path / "a.txt")([[-2.0], [3.0]]).ravel() == pytest.approx([1.8, -2.7])


def test_overts_nnet_equals_its_onnx(reference):
    text, binary = (load_model(reference / f"controllers/overt_unicycle.{suffix}") for suffix in ("nnet", "onnx"))
    points = np.random.default_rng(0).normal(size=(50, 4)) * 3
    assert text(points) == pytest.approx(binary(points), abs=1e-3)


def test_an_input_that_equal_limits_hold_fixed_is_remarked_on(tmp_path):
    (tmp_path / "a.nnet").write_text(NNET.replace("\n2,0.5,", "\n-1,0.5,"))
    assert "input 1 is ignored" in load_model(tmp_path / "a.nnet").remark


def test_a_run_compares_an_nnet_file(here):
    (here / "a.nnet").write_text(NNET)
    write_problem(here / "p.yaml", dynamics={"model": "a.nnet"})
    [network] = nnsbf_json("run", "p.yaml", "--threads", 1)["networks"]
    assert network["runtime"] == "a plain .nnet evaluator"
    assert network["points"] > 1000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0,-1,2,\n0,\n-1,\n", "", "ends before a row of weights"),
        ("-2,0.5,", "-2,", "line 10: a row of weights should have 2 entries, not 1"),
        ("0,3,", "0,x,", "should be numbers"),
        ("0,3,", "0,nan,", "should be finite"),
        ("2,4,0.25", "2,0,0.25", "a range is 0"),
        ("\n2,0.5,", "\n-2,0.5,", "between its minimum and its maximum"),
        ("-1,-inf,", "2,0.5,", "makes the network a constant"),
        ("2,3,2,", "2,3,1,", "do not run from 2 inputs to 2 outputs"),
        ("2,\n0,\n-1,\n", "2,\n0,\n-1,\n5,\n", "after the last layer"),
        ("2,3,2,", "2,3000000000,2,", "limit"),
    ],
)
def test_bad_nnet_files(tmp_path, old, new, message):
    (tmp_path / "a.nnet").write_text(NNET.replace(old, new))
    with pytest.raises((InputError, ResourceError), match=message):
        load_model(tmp_path / "a.nnet")


def zipped(*names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("m.h5", b"\x89HDF\r\n\x1a\n", ("Keras", 'format="onnx"')),
        ("m.bin", b"\x89HDF\r\n\x1a\n" + bytes(900) + b"keras_version", ("Keras", "m.bin")),
        ("m.zip", zipped("config.json", "model.weights.h5"), ("Keras", "export")),
        ("m.mat", b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM", ("MATLAB", "exportONNXNetwork")),
        ("m.onnx", b"MATLAB 7.3 MAT-file", ("MATLAB", "exportONNXNetwork")),
        ("m.zip", zipped("data", "pytorch_variables.pth", "_stable_baselines3_version"), ("SBX", "jax2onnx")),
        ("m.onnx", b"\x14\0\0\0ORTM", ("ORT format", ".onnx file")),
        ("m.bin", b'{"layers": []}', ("no format that nnsbf reads",)),
        ("m.pb", b"\n\x01", ("TensorFlow", "tf2onnx")),
        ("m/saved_model.pb", b"\x08", ("SavedModel folder", "--saved-model m ")),
        ("m/_CHECKPOINT_METADATA", b"{}", ("Flax", "jax2onnx")),
        ("m.bin", b"\x1c\0\0\0TFL3", ("TensorFlow Lite", "--tflite m.bin")),
        ("m.bin", b"\x81\xa6params\x81", ("Flax", "jax2onnx")),
        ("m.bin", b'\x08\0\0\0\0\0\0\0{"a":{}}', ("safetensors", "net.py:Name")),
        ("m.zip", zipped("data", "parameters", "parameter_list"), ("Stable-Baselines 2", "torch.onnx.export")),
    ],
)
def test_other_formats_are_named_by_every_command(here, name, content, words):
    (here / name).parent.mkdir(exist_ok=True)
    (here / name).write_bytes(content)
    model = name.partition("/")[0]
    write_problem(here / "p.yaml", dynamics={"model": model})
    for command in (("run", "p.yaml"), ("init", model), ("inspect", model)):
        message = nnsbf(*command, status=2).stderr
        assert all(word in message for word in words), message


def test_another_activation_in_the_comments_of_an_nnet_file_is_taken_on_trust(tmp_path):
    for comment, doubts in (("Activation: tanh", 1), ("ReLU layers, in place of tanh", 0)):
        (tmp_path / "a.nnet").write_text(f"// {comment}\n{NNET}")
        assert len(load_model(tmp_path / "a.nnet").assumptions) == doubts
