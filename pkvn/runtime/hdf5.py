"""HDF5 on a Python stream, through which it takes no locks."""

import traceback
from typing import Any


def open_hdf5(stream: Any, mode: str, **options: Any) -> Any:
    """An ``h5py.File``. Keep no traceback from the stream's methods, for the reason below."""
    import h5py

    try:
        return h5py.File(stream, mode, **options)
    except BaseException as failure:
        # h5py's frames hold a property list with the stream. If that outlives Python, HDF5's exit hook crashes on it.
        traceback.clear_frames(failure.__traceback__)
        raise
