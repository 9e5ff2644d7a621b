"""Read the ``.zip`` file that an agent's ``save`` wrote."""

from __future__ import annotations

import base64
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from nnsbf.models.errors import InputError, ResourceError

from .normalization import was_normalised
from .pickles import DAMAGE, entries, numbers, read_pickle
from .policy import Policy, family_of, make_policy
from .tensors import read_entry, read_tensors

_MAX_DATA_BYTES = 64 << 20  # of JSON, which takes many times its size in memory; real ones have tens of kilobytes
_VERSION = "_stable_baselines3_version"


class Archive(NamedTuple):
    """``normalised`` says whether it was trained under VecNormalize, and is None where the file cannot tell.

    ``exploration`` is the share of random actions when DQN or QR-DQN is not deterministic. ``names`` are those of
    all its files and attributes, among which are any that the user added.
    """

    policy: Policy
    normalised: bool | None
    version: str
    exploration: float
    names: list[str]


def read_archive(path: Path) -> Archive:
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*DAMAGE, zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is a damaged Stable-Baselines3 archive ({str(cause)[:200]}): copy or save it again"
        ) from None


def _read(archive: zipfile.ZipFile, path: Path) -> Archive:
    if archive.getinfo("data").file_size > _MAX_DATA_BYTES:
        raise ResourceError(f"{path} has settings past the limit of {_MAX_DATA_BYTES:,} bytes: save it with `exclude`")
    data = json.loads(read_entry(archive, "data"))
    family, options = family_of(_exact(data["policy_class"])), entries(_exact(data.get("policy_kwargs") or {}))
    observation, action = _exact(data["observation_space"]), _exact(data["action_space"])
    policy = make_policy(family, options, observation, action, read_tensors(read_entry(archive, "policy.pth"), path))
    version = read_entry(archive, _VERSION)[:20].decode(errors="replace") if _VERSION in archive.namelist() else ""
    exploration = float(numbers(_exact(data.get("exploration_rate", 0.0))))
    names = [*(Path(name).stem for name in archive.namelist()), *(key for key in data if data[key] is not None)]
    return Archive(policy, was_normalised(family, data), version.strip(), exploration, names)


def _exact(entry: Any) -> Any:
    """What JSON cannot hold is pickled. The text beside the pickle rounds long numbers, so it is not used."""
    if isinstance(entry, dict) and ":serialized:" in entry:
        return read_pickle(base64.b64decode(entry[":serialized:"]))
    return entry
