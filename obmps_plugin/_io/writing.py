"""Writing files, each of which replaces an older one only once it is complete."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import IO, Any

import numpy as np


@contextlib.contextmanager
def replacing(path: str, *, binary: bool = False) -> Iterator[IO[Any]]:
    """A stream whose contents take the place of `path` if the block ends without an error."""
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": "\n"}
    kind = "b" if binary else "t"
    if path.endswith(os.sep) or (os.path.exists(path) and not os.path.isfile(path)):
        # A pipe or a device cannot be replaced, and a folder gets the system's own error.
        with open(path, "w" + kind, **text) as stream:
            yield stream
        return
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    folder, name = os.path.split(target)
    draft = os.path.join(folder, f".{name[:40]}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "x" + kind, **text) as stream:
            if os.path.exists(target):
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = path
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def write_mps(stream: IO[bytes], psi: Any) -> None:
    """Save a quimb MPS as ``site_0``, ``site_1``, ..., with legs (left, right, photons).

    The ends lack their outer leg, as ``quimb.tensor.MatrixProductState`` expects.
    """
    arrays = {}
    for site in range(psi.L):
        bonds = [psi.bond(site, other) for other in (site - 1, site + 1) if 0 <= other < psi.L]
        array = psi[site].transpose(*bonds, psi.site_ind(site)).data
        # quimb may hold a power of ten beside the arrays.
        arrays[f"site_{site}"] = array * 10.0 ** (psi.exponent / psi.L) if psi.exponent else array
    np.savez(stream, **arrays)
