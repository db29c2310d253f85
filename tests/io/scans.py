"""Small series on disk, for the tests of reading and ingest."""

import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from cvdask.core.parcellation import Parcellation
from cvdask.core.paths import ResultPaths
from cvdask.core.settings import Settings
from cvdask.io.store.series import open_store, read_parcels
from cvdask.pipeline.design import design_for
from cvdask.pipeline.steps import ingest, read_series

AFFINE = np.array([[-2.0, 0, 0, 20], [0, 2, 0, -10], [0, 0, 3, 5], [0, 0, 0, 1]])


def blocks(volumes):
    return (np.arange(volumes) // 5 % 2).astype(float)


def ball(shape):
    axes = np.meshgrid(*(np.linspace(-1, 1, n + 2)[1:-1] for n in shape), indexing="ij")
    return sum(axis**2 for axis in axes) < 0.6


def scan(shape=(14, 12, 5), volumes=40, snr=50, seed=0):
    """A ball of brightness 1000 in noise, with a wrapped phase and a response of 4% in part."""
    rng = np.random.default_rng(seed)
    x, y, _ = np.indices(shape)
    inside = ball(shape)
    response = (inside & (x < 0.4 * shape[0]))[..., None] * blocks(volumes)
    signal = (1000 * inside[..., None] + 40 * response) * np.exp(1j * (0.7 * x + 0.2 * y))[
        ..., None
    ]
    noise = rng.normal(size=(*shape, volumes, 2)) @ [1, 1j]
    return (signal + 1000 / snr * noise).astype(np.complex64)


def save(
    path, data, affine=AFFINE, tr=2.0, unit="sec", scale=None, sidecar=None, kind=nib.Nifti1Image
):
    image = kind(data, affine, dtype=data.dtype)
    if data.ndim > 3:
        image.header["pixdim"][4] = tr
    if hasattr(image.header, "set_xyzt_units"):
        image.header.set_xyzt_units("mm", unit)
    if scale:
        image.header.set_slope_inter(*scale)
    image.to_filename(path)
    if sidecar is not None:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def save_polar(folder, series, ending=".nii", **options):
    return {
        "mag": save(folder / f"mag{ending}", np.abs(series), **options),
        "phase": save(folder / f"phase{ending}", np.angle(series), **options),
    }


def opened(**values):
    return read_series(Settings.parse(values))


def ingested(folder, **values):
    """The store's contents, and its series as (x, y, z, time) with NaN outside the mask."""
    values.setdefault("phase_correction", False)
    series = opened(**values)
    if "events" not in values:
        values["regressor"] = [blocks(run.volumes) for run in series.runs]
    settings = Settings.parse(values)
    path = Path(tempfile.mkdtemp(dir=folder)) / "series.zarr"
    ingest(series, design_for(series, settings), ResultPaths.of(path), settings)
    contents = open_store(path).contents
    parcels = Parcellation(contents.labels)
    stored = np.full((*series.grid.shape, len(contents.valid)), np.nan, np.complex64)
    for number, chunk in enumerate(read_parcels(path, parcels, range(len(parcels)))):
        stored[tuple(parcels.voxels_of(number).T)] = chunk
    return contents, stored


def said(notes, text):
    return sum(text in note for note in notes)
