"""Tell what a model file is, and what is wrong with it, before a library parses it."""

from __future__ import annotations

import contextlib
import os
import re
import zipfile
from pathlib import Path

from nnsbf.models.errors import InputError, ResourceError
from nnsbf.models.files import file_head
from nnsbf.models.limits import MAX_MODEL_BYTES

from . import foreign

_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_TORCH_SUFFIXES = (".pt", ".pth", ".pt2", ".ts", ".jit", ".torchscript", ".ckpt")
_NNET = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(//|\d+, ?\d+, ?\d+, ?\d+,?\s|\d+,?\s+\d+, ?\d+)")
_ONNX_STARTS = (b"\x08", b"\x12", b"\x3a", b"\x42", b"\x1f\x8b")  # a version, producer, graph or opset; gzip
_WEIGHTS = "policy.pth"
_GIVE_THE_ARCHIVE = "give the .zip file that `save` wrote, or zip the files again without their folder"


def split_python_source(source: str | Path) -> tuple[Path, str] | None:
    """The file and the name in ``net.py:Name``. The name is empty if it was left out."""
    match = re.fullmatch(r"(.*\.py)(?::([^:/\\]*))?", str(source), re.DOTALL)
    return (Path(match[1]), match[2] or "") if match else None


def check_model_file(name: str | Path) -> Path:
    """The path, if it is a readable file of a usable size that is not a stand-in for the real one."""
    path = Path(name)
    with contextlib.suppress(OSError):  # `file_head` says what is wrong with anything else
        if path.is_dir() and (other := foreign.by_members(os.listdir(path))):
            raise other.error(path)
        if (path / _WEIGHTS).is_file():
            raise InputError(f"{path} is an unpacked Stable-Baselines3 archive: {_GIVE_THE_ARCHIVE}")
        if not path.exists() and os.path.isfile(f"{path}.zip"):  # that library adds the suffix by itself
            raise InputError(f"{path} does not exist, but {path}.zip does: give the whole name")
    file_head(path)
    check_bytes(path, path.stat().st_size)
    return path


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_MODEL_BYTES:
        raise ResourceError(f"{path} holds more than the limit of {MAX_MODEL_BYTES:,} bytes: use a smaller model")


def model_format(path: Path) -> str:
    """One of onnx, pt2, torchscript, pickle, nnet and archive (Stable-Baselines3's), by the file's content."""
    head = file_head(path)
    if other := foreign.by_content(path) or foreign.by_suffix(path):
        raise other.error(path)
    if head.startswith(b"PK"):
        return _archive_format(path)
    if path.suffix.lower() == ".nnet" or _NNET.match(head.replace(b"\0", b"")):
        return "nnet"
    if head.startswith(_PICKLES):
        return "pickle"
    if path.suffix.lower() in _TORCH_SUFFIXES:
        raise InputError(f"{path} is not a torch file, or is damaged: save it again")
    if path.suffix.lower() == ".zip":
        raise InputError(f"{path} is not a zip archive, or is damaged: copy or save it again")
    if ".onnx" not in path.name.lower() and not head.startswith(_ONNX_STARTS):
        raise InputError(
            f"{path} is in no format that nnsbf reads: give an ONNX, torch or .nnet file, or a Stable-Baselines3 "
            "archive; most tools can export to ONNX"
        )
    return "onnx"


def _archive_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise InputError(f"{path} is cut short or damaged: copy or export it again") from None
    inner = {name.partition("/")[2] for name in names}
    if "archive_format" in inner or "serialized_exported_program.json" in names:
        return "pt2"
    if "data.pkl" in inner:
        return "torchscript" if "constants.pkl" in inner else "pickle"
    if _WEIGHTS in names:
        return "archive"
    if _WEIGHTS in inner:
        raise InputError(f"{path} holds the folder of an unpacked Stable-Baselines3 archive: {_GIVE_THE_ARCHIVE}")
    if other := foreign.by_members({*names, *inner}):
        raise other.error(path)
    if {"data", "_stable_baselines3_version"} <= {*names}:  # its weights are among the settings
        raise foreign.SBX.error(path)
    raise InputError(f"{path} is a zip archive but not a model: unpack it, and give the model inside")
