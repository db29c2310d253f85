"""A simulated study with the files that fMRIPrep would leave beside it.

Tissue is a cloud of points in the template. Each point is carried forward by formulas to the voxel
that records it, so nothing is interpolated or inverted, and no code is shared with cvdask.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

Array = NDArray[np.float64]

TEMPLATE = "MNI152NLin2009cAsym"
VERSIONS = ("20.2", "23.1", "23.2", "25")
REGIONS = np.array([[-17.0, 19, 4], [18, 4, -8], [-4, -22, 9]])
"""The centres of the responding spheres, in the template's millimetres."""
VOXEL, RADIUS = 3.0, 6.5

_HEAD = np.array([33.0, 39, 25])
_SHAPE = (32, 40, 24)
_VOLUMES, _DUMMIES, _TR, _READOUT = 42, 2, 2.0, 0.05
_LPS = np.diag([-1.0, -1, 1, 1])


@dataclass(frozen=True)
class Subject:
    """Each matrix takes a point of one space to the same tissue in the next."""

    label: str
    direction: str
    phases: Array
    to_t1w: Array
    """From the warped template."""
    to_reference: Array
    to_volumes: tuple[Array, Array]
    """From the reference to the dummy volumes, and to the others."""
    to_field_map: Array
    affine: Array

    def warp(self, points: Array) -> Array:
        """The non-linear part of the way from the template, of up to 4 mm along each axis."""
        return 4 * np.sin(np.roll(points, 1, axis=-1) / 17 + self.phases)

    def in_t1w(self, points: Array) -> Array:
        """Where points of the template are in the T1w image."""
        return _apply(self.to_t1w, points + self.warp(points))

    def hertz(self, points: Array) -> Array:
        """The field at points of the reference: up to 4 voxels of displacement."""
        centre = _apply(self.to_reference, self.in_t1w(REGIONS[0]))
        return 25 + 55 * np.exp(-((points - centre) ** 2).sum(axis=-1) / (2 * 28**2))


def draw_subject(number: int, seed: int = 0) -> Subject:
    """Neighbours differ in the sign of their phase encoding, and pairs in their axes' order."""
    random = np.random.default_rng([seed, number])

    def rigid(degrees: float, millimetres: float) -> Array:
        turn, shift = (v / np.linalg.norm(v) for v in random.normal(size=(2, 3)))
        rotation = Rotation.from_rotvec(degrees * turn, degrees=True).as_matrix()
        return nib.affines.from_matvec(rotation, millimetres * shift)

    to_t1w = rigid(8, 20) @ np.diag([*random.uniform(0.92, 1.08, 3), 1])
    to_reference, steady = rigid(6, 15), rigid(3, 5)
    signs = [[-1, 1, 1], [1, -1, 1]][number // 2 % 2]
    affine = rigid(15, 0) @ np.diag([*VOXEL * np.array(signs), 1])
    middle = (steady @ to_reference @ to_t1w)[:3, 3]
    affine[:3, 3] = middle - affine[:3, :3] @ (np.array(_SHAPE) - 1) / 2
    direction, phases = "j" + "-" * (number % 2), random.uniform(0, 6, 3)
    volumes = (rigid(1, 4) @ steady, steady)
    return Subject(
        f"sub-{number:02}", direction, phases, to_t1w, to_reference, volumes, rigid(1, 2), affine
    )


def write_raw(root: Path, subjects: list[Subject]) -> None:
    """The BIDS study. Its first volumes are bright, and the head lay elsewhere in them."""
    onsets = np.arange(8, _VOLUMES * _TR - 12, 24)
    root.mkdir(parents=True)
    _json(root / "dataset_description.json", Name="Simulated heads", BIDSVersion="1.10.0")
    rows = "".join(f"{onset}\t12\ttap\n" for onset in onsets)
    (root / "task-tap_events.tsv").write_text("onset\tduration\ttrial_type\n" + rows)
    since = np.arange(_VOLUMES)[:, None] * _TR - onsets
    response = (np.clip((since - 2) / 5, 0, 1) - np.clip((since - 14) / 5, 0, 1)).sum(axis=1)
    for subject in subjects:
        (early, _), (tissue, responding) = (_record(subject, m) for m in subject.to_volumes)
        series = tissue[..., None] + 0.06 * responding[..., None] * response
        series[..., :_DUMMIES] = 1.5 * early[..., None]
        noise = np.random.default_rng(int(subject.label[4:])).normal(0, 8, (*series.shape, 2))
        series = series + noise @ [1, 1j]
        stem = root / subject.label / "func" / f"{subject.label}_task-tap"
        _image(Path(f"{stem}_part-real_bold.nii"), series.real, subject.affine)
        _image(Path(f"{stem}_part-imag_bold.nii"), series.imag, subject.affine)
        _json(
            Path(f"{stem}_bold.json"),
            RepetitionTime=_TR,
            PhaseEncodingDirection=subject.direction,
            TotalReadoutTime=_READOUT,
        )


def write_fmriprep(root: Path, subject: Subject, version: str, minimal: bool = False) -> None:
    """A subject's transforms, named as in that version. `minimal` has no image in the template."""
    run = root / subject.label / "func" / f"{subject.label}_task-tap"
    anat = root / subject.label / "anat" / subject.label
    motion = [subject.to_volumes[volume >= _DUMMIES] for volume in range(_VOLUMES)]
    _warp(Path(f"{anat}_from-T1w_to-{TEMPLATE}_mode-image_xfm.h5"), subject)
    _itk(Path(f"{anat}_run-1_from-orig_to-T1w_mode-image_xfm.txt"), np.eye(4))
    _anatomy(Path(f"{anat}_desc-preproc_T1w.nii.gz"), subject.in_t1w(_tissue(0.6)))
    if version in ("20.2", "23.1"):
        _itk(Path(f"{run}_from-scanner_to-T1w_mode-image_xfm.txt"), subject.to_reference)
        inverse = np.linalg.inv(subject.to_reference)
        _itk(Path(f"{run}_from-T1w_to-scanner_mode-image_xfm.txt"), inverse)
        _confounds(Path(f"{run}_desc-confounds_timeseries.tsv"), subject, motion)
    else:
        _itk(Path(f"{run}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"), subject.to_reference)
        _itk(Path(f"{run}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"), *motion)
        name = f"{run}_from-boldref_to-auto00000_mode-image{'_desc-fmap' * (version == '25')}"
        _itk(Path(f"{name}_xfm.txt"), np.linalg.inv(subject.to_field_map))
    if version == "23.1":
        _itk(Path(f"{run}_from-scanner_to-boldref_mode-image_xfm.txt"), *motion)
    if version != "20.2":
        write_field_map(root, subject)
    if not minimal:
        grid = nib.affines.from_matvec(VOXEL * np.eye(3), [-45, -51, -36])
        _image(Path(f"{run}_space-{TEMPLATE}_boldref.nii.gz"), np.ones((31, 35, 25)), grid)
        _anatomy(Path(f"{anat}_space-{TEMPLATE}_desc-preproc_T1w.nii.gz"), _tissue(0.6))


def write_field_map(root: Path, subject: Subject) -> None:
    """What SDCFlows writes, by itself or within fMRIPrep."""
    affine = nib.affines.from_matvec(-4 * np.eye(3), subject.affine[:3] @ [16, 20, 12, 1] + 78)
    points = _apply(np.linalg.solve(subject.to_field_map, affine), _indices((40, 40, 40)))
    stem = root / subject.label / "fmap" / f"{subject.label}_fmapid-auto00000_desc-preproc_fieldmap"
    _image(Path(f"{stem}.nii.gz"), subject.hertz(points), affine)
    series = f"func/{subject.label}_task-tap_part-real_bold.nii"
    _json(Path(f"{stem}.json"), Units="Hz", IntendedFor=[series])


def _tissue(step: float) -> Array:
    points = _indices(tuple((2 * _HEAD / step).astype(int) + 1)).reshape(-1, 3) * step - _HEAD
    return points[((points / _HEAD) ** 2).sum(axis=1) < 1]


def _texture(points: Array) -> Array:
    return 1 + 0.25 * np.sin(points / [4, 5, 3]).prod(axis=1)


def _record(subject: Subject, to_volume: Array) -> tuple[Array, Array]:
    """The images of all tissue, and of the part that responds."""
    points = _tissue(0.75)
    in_reference = _apply(subject.to_reference, subject.in_t1w(points))
    voxels = _apply(np.linalg.solve(subject.affine, to_volume), in_reference)
    voxels[:, 1] += subject.hertz(in_reference) * _READOUT * (-1 if "-" in subject.direction else 1)
    responds = np.linalg.norm(points[:, None] - REGIONS, axis=2).min(axis=1) < RADIUS
    signal = 1000 * (0.75 / VOXEL) ** 3 * _texture(points)
    return _count(voxels, _SHAPE, signal), _count(voxels, _SHAPE, signal * responds)


def _count(voxels: Array, shape: tuple[int, ...], weights: Array) -> Array:
    return np.histogramdd(voxels, [np.arange(n + 1) - 0.5 for n in shape], weights=weights)[0]


def _anatomy(path: Path, points: Array) -> None:
    corner, size = np.floor(points.min(axis=0)) - 9, 1.2
    shape = tuple(((points.max(axis=0) + 9 - corner) / size).astype(int))
    values = _count((points - corner) / size, shape, _texture(_tissue(0.6)) ** 2)
    _image(path, values, nib.affines.from_matvec(size * np.eye(3), corner))


def _confounds(path: Path, subject: Subject, motion: list[Array]) -> None:
    """MCFLIRT's parameters: about the centre of mass, in FSL's axes and sense of rotation."""
    scaled = np.diag([VOXEL * -np.sign(np.linalg.det(subject.affine)), VOXEL, VOXEL, 1])
    to_fsl = scaled @ np.linalg.inv(subject.affine)
    centre = _apply(to_fsl @ subject.to_reference, subject.in_t1w(_tissue(3))).mean(axis=0)
    rows = []
    for matrix in np.linalg.inv(to_fsl @ motion @ np.linalg.inv(to_fsl)):
        angles = -Rotation.from_matrix(matrix[:3, :3]).as_euler("XYZ")
        rows.append([*_apply(matrix, centre) - centre, *angles])
    header = "\t".join(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
    np.savetxt(path, rows, delimiter="\t", header=header, comments="")


def _parameters(matrix: Array) -> Array:
    flipped = _LPS @ matrix @ _LPS
    return np.r_[flipped[:3, :3].ravel(), flipped[:3, 3]]


def _itk(path: Path, *matrices: Array) -> None:
    entries = [
        f"#Transform {number}\nTransform: AffineTransform_float_3_3\n"
        f"Parameters: {' '.join(map(str, _parameters(matrix)))}\nFixedParameters: 0 0 0\n"
        for number, matrix in enumerate(matrices)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("#Insight Transform File V1.0\n" + "\n".join(entries))


def _warp(path: Path, subject: Subject) -> None:
    """ANTs' composite: an affine, and a field on the template's grid, with x running fastest."""
    shape, corner, step = (47, 53, 39), np.array([-46.0, -52, -38]), 2.0
    flip = np.diag(_LPS)[:3]
    field = (subject.warp(_indices(shape) * step + corner) * flip).transpose(2, 1, 0, 3)
    placed = np.r_[shape, corner * flip, [step] * 3, np.diag(flip).ravel()]
    parts = {
        "CompositeTransform": None,
        "AffineTransform": (_parameters(subject.to_t1w), np.zeros(3)),
        "DisplacementFieldTransform": (field.ravel(), placed),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for number, (kind, values) in enumerate(parts.items()):
            group = file.create_group(f"TransformGroup/{number}")
            text = h5py.string_dtype("ascii")
            group.create_dataset("TransformType", data=[f"{kind}_float_3_3"], dtype=text)
            if values:
                group["TransformParameters"] = values[0].astype(np.float32)
                group["TransformFixedParameters"] = values[1]


def _indices(shape: tuple[int, ...]) -> Array:
    return np.stack(np.meshgrid(*map(np.arange, shape), indexing="ij"), axis=-1).astype(float)


def _apply(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def _image(path: Path, values: Array, affine: Array) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), path)


def _json(path: Path, **values: object) -> None:
    path.write_text(json.dumps(values))
