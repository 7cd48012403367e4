"""A private, bounded folder of entries that are checked before they are believed.

Entries hold machine code, so whoever can write one can run code as this user. The
folder only ever saves time: whatever goes wrong with it, the caller does without.
"""

import contextlib
import hashlib
import logging
import os
import re
import stat
import tempfile
from pathlib import Path

import platformdirs

# Room for a few hundred fits. The entries that were used longest ago make way.
CAPACITY = 1 << 29
# An entry, or the draft of one. No other file in the folder is ever touched.
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.part)")
_DIGEST_BYTES = hashlib.sha256().digest_size

logger = logging.getLogger("jaxvarma.cache")


def open_folder() -> Path:
    """The folder that JAXVARMA_CACHE names, or the user's; OSError says why not."""
    setting = os.environ.get("JAXVARMA_CACHE", "")
    if setting.strip().lower() == "off":
        raise OSError("The cache is turned off, since JAXVARMA_CACHE is 'off'.")
    chosen = setting or platformdirs.user_cache_dir("jaxvarma", appauthor=False)
    folder = Path(os.path.expanduser(chosen))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        raise OSError(
            f"The cache {folder} is not used, since another user can write to it. "
            "Make it yours alone, or set JAXVARMA_CACHE to a folder that is."
        )
    return folder


def read(key: str) -> bytes | None:
    """The entry with this key, if there is one and it is as this user wrote it."""
    try:
        path = open_folder() / f"{key}.program"
        if not stat.S_ISREG(path.lstat().st_mode):
            return None
        with open(path, "rb") as file:
            # Asked of the open file, so that it cannot be swapped after the check.
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    if digest != _digest(key, content):
        logger.info("The entry %s is damaged, and will be replaced.", path)
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(key: str, content: bytes) -> None:
    """Keep an entry if possible. Other processes see all of it or none."""
    try:
        folder = open_folder()
        # Only its owner can read or write a temporary file.
        handle, draft = tempfile.mkstemp(".part", f"{key}.", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, folder / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)
    except OSError as error:
        logger.info("A program was not kept: %s", error)


def entries(folder: Path) -> dict[Path, os.stat_result]:
    """The cache's own files, of which another process may remove any at any time."""
    found = {}
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            if _OURS.fullmatch(path.name):
                found[path] = path.lstat()
    return found


def _trim(folder: Path) -> None:
    total = 0
    for path, status in sorted(entries(folder).items(), key=lambda x: -x[1].st_mtime):
        total += status.st_size
        if total > CAPACITY:
            path.unlink(missing_ok=True)


def _digest(key: str, content: bytes) -> bytes:
    """It covers the key too, so that one entry cannot pass for another."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):
        return True  # Windows has no such bits, and guards a user's folders itself.
    others = stat.S_IWGRP | stat.S_IWOTH
    return status.st_uid == os.geteuid() and not status.st_mode & others
