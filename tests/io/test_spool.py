import errno
import resource

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvdask.io import spool
from cvdask.io.spool import Spool


@given(st.lists(st.integers(0, 11)), st.booleans())
def test_reads_what_was_written(tmp_path_factory, rows, on_disk):
    table = (np.arange(84).reshape(12, 7) * (1 + 2j)).astype(np.complex64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "IN_MEMORY_BYTES", 0 if on_disk else 1000)
        kept = Spool(12, 7, np.complex64, tmp_path_factory.getbasetemp())
    kept.write(5, table[5:])
    kept.write(0, np.asfortranarray(table[:5]))
    np.testing.assert_array_equal(kept.read(rows), table[rows])


def test_no_room_is_an_error_that_names_the_folder_and_leaves_nothing(tmp_path):
    kept = Spool(8, 1 << 20, np.uint8, tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3 << 19, limits[1]))
    try:
        with pytest.raises(OSError, match=tmp_path.name) as caught:
            kept.write(0, np.ones((2, 1 << 20), np.uint8))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert not list(tmp_path.iterdir())


def test_rows_past_four_gigabytes_can_be_kept_and_given_back(tmp_path):
    kept, far = Spool(6000, 1 << 20, np.uint8, tmp_path), np.int32(5000)  # The file is sparse.
    kept.write(far, np.full((2, 1 << 20), 7, np.uint8))
    kept.shorten(far + 1)
    assert (kept.read(np.array([far])) == 7).all()
    with pytest.raises(OSError, match="ends early"):
        kept.read([far + 1])
