"""Which voxels each parcel holds."""

import numpy as np

from cvdask.core.records import Array


class Parcellation:
    """An index of a label image. Within a parcel, voxels are in C order, as in the store."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels
        inside = np.flatnonzero(labels >= 0)
        numbers = labels.take(inside)
        # NumPy sorts narrow integers in linear time.
        narrow = numbers.astype(np.min_scalar_type(numbers.max(initial=0)))
        inside = inside[np.argsort(narrow, kind="stable")]
        self.voxels = np.column_stack(np.unravel_index(inside, labels.shape))
        """(voxel, 3) grid indices of the whole mask, parcel after parcel."""
        self.sizes = np.bincount(numbers)
        self.starts = np.concatenate([[0], np.cumsum(self.sizes)])
        self.rows = np.full(labels.shape, -1, dtype=np.int32)
        """Each voxel's row in `voxels`."""
        self.rows.ravel()[inside] = np.arange(len(inside))

    def __len__(self) -> int:
        return len(self.sizes)

    def voxels_of(self, number: int) -> Array:
        """The (voxel, 3) grid indices of one parcel."""
        return self.voxels[self.starts[number] : self.starts[number + 1]]
