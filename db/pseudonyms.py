"""Device ids become keyed hashes before anything is stored. The key stays out of the database."""

from __future__ import annotations

import hashlib
import os
import secrets
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from roadfuse.networks.arrays import Array
from roadfuse.networks.errors import InputError

KEY_VARIABLE = "ROADFUSE_KEY"


class Pseudonyms:
    """The key is `ROADFUSE_KEY`, or else that in the user's key file, which is made on first need."""

    def of(self, device_ids: pd.Series) -> Array:
        codes, ids = pd.factorize(device_ids)
        digests = bytearray()
        for device_id in ids.tolist():
            keyed = self._hash.copy()
            keyed.update(device_id.encode(errors="replace"))
            digests += keyed.digest()
        return np.asarray((np.frombuffer(digests, "<u8") >> 1).astype(np.int64)[codes])

    @cached_property
    def _hash(self) -> hashlib.blake2b:
        secret = os.environ.get(KEY_VARIABLE, "").encode() or _key_from_file()
        return hashlib.blake2b(key=hashlib.sha256(secret).digest(), digest_size=8)


def _key_from_file() -> bytes:
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"))  # noqa: PTH111 (no home: no error)
    for path in (settings / "roadfuse" / "roadfuse.key", Path("roadfuse.key")):
        with suppress(OSError):
            if not path.exists():
                _create(path)
            if key := path.read_bytes().strip():
                return key
    raise InputError(f"no key for pseudonyms can be kept under {settings} or in this folder: set {KEY_VARIABLE}")


def _create(path: Path) -> None:
    """Linking a finished file means that processes which race all end up with the same key."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:  # mode 0600
        print(secrets.token_hex(32), file=draft, flush=True)
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            os.link(draft.name, path)
