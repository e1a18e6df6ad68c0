"""The largest sizes that a file may declare."""

import math
from pathlib import Path

from lindflow._errors import TooLargeError
from lindflow._limits import require_memory

MOST_SITES = 10_000_000
MOST_ENTRIES = 400_000_000
MOST_UNPACKED = 2**30
_BYTES_PER_CHARACTER = 20


def require_sane(path: Path | str, shape: tuple[int, ...], entries: int | None = None) -> None:
    """Call with what a header declares, before anything is allocated. `entries` is for sparse formats."""
    entries = math.prod(shape) if entries is None else entries
    if max(shape, default=0) > MOST_SITES or entries > MOST_ENTRIES:
        raise TooLargeError(
            f"{path} declares the size {' x '.join(f'{side:,}' for side in shape)} with {entries:,} entries. Files are "
            f"limited to {MOST_SITES:,} sites and {MOST_ENTRIES:,} entries."
        )
    require_memory(32 * entries, f"Reading {path}")


def require_room_for_text(path: Path, size: int) -> None:
    require_memory(_BYTES_PER_CHARACTER * size, f"Reading {path}", "Save it as .npy or .npz.")


def require_unpackable(path: Path, size: int) -> None:
    if size > MOST_UNPACKED:
        raise TooLargeError(f"{path} unpacks to more than {MOST_UNPACKED / 2**30:g} GiB. Save it as .npy or .npz.")
    require_room_for_text(path, size)
