"""The first look at any file that a user names."""

from pathlib import Path

from .errors import InputError


def file_head(path: str | Path) -> bytes:
    """The first bytes of a regular file that is neither empty nor a stand-in for the real one."""
    try:
        if not Path(path).is_file():
            what = "is not a file" if Path(path).exists() else "does not exist"
            raise InputError(f"{path} {what}: give the path of a local file")
        with open(path, "rb") as file:
            head = file.read(64)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check the path and its permissions") from None
    if not head:
        raise InputError(f"{path} is empty: copy or make it again")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself: run `git lfs pull`")
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise InputError(f"{path} is a web page: download the raw file")
    return head
