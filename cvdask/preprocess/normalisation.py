"""Registration of a mean image to the MNI template, with SimpleITK.

The image is taken to be a smooth coil bias times a mixture of the template's tissues. The bias and
each tissue's brightness are estimated in turn with the transform, so any contrast serves. A
similarity transform comes first, then an affine one, and then a smooth warp by demons.
"""

from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from cvdask.core.records import Array, Grid
from cvdask.core.resampling import box_around, interpolate, world_points
from cvdask.numerics.itk import simple_itk
from cvdask.preprocess.mask import bright_object
from cvdask.preprocess.template import brain_litres, depth_at, template_image, tissues

LEAST_MATCH = 0.15
"""Real heads have 0.2 to 0.6. Objects with no anatomy, and misplaced heads, have less."""

_STEP = 4.0
"""The millimetres of the voxels that are registered."""
_UNIT = 50.0
"""SimpleITK gets lengths in these millimetres, so that turns and shifts are of one size."""
_LEAST_VIEW, _LEAST_WIDTH = 45, 90
"""Millimetres: the field of view along its shortest axis, and the head along its longest."""
_SCALES = (0.8, 1.7)
"""The template is larger than most adults' brains, and than a child's by more."""
_WHOLE = 0.7
"""The share of the brain that must be in view for a warp, which a slab's cut would lead astray."""
_CAP, _NECK = 60, 110
"""Millimetres below the top of the head: the part that places it at first, and where it ends."""
_STARTS = (((1.05, 0.9, 1.1, 0.3, 0.2, 0), 20), ((0.9, 1.0, 0.6, 0.2, 1.1, 0), 32))
"""An EPI, and an image with a bright scalp: the tissues' brightness, and the cap's z in MNI."""


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a series lies in MNI space, or `why` that is not known."""

    mni: Array | None = None
    """(x, y, z, 3) the place of each voxel, in millimetres."""
    match: float | None = None
    """The correlation of the image's detail with the template's, inside the brain."""
    is_warped: bool = False
    why: str = ""
    is_declared: bool = False
    """Whether the series was in MNI space already."""


def unfit_for_template(grid: Grid) -> str:
    """Why no image on this grid can be registered; empty if one may be."""
    view = np.array(grid.shape) * grid.voxel_size
    if not grid.space_code:
        return "the file gives no orientation, so left and right are unknown"
    if min(grid.shape) < 8 or view.min() < _LEAST_VIEW:
        return f"it is a slab of {view.min():.0f} mm, too thin to be placed"
    return "it is too small for a human brain" * bool(view.max() < _LEAST_WIDTH)


def register(mean: Array, grid: Grid, is_declared: bool = False) -> Placement:
    """Find the place of a head. The result does not depend on the number of cores.

    A series that `is_declared` to be in MNI space stays there, unless its anatomy shows otherwise.
    """
    found = _placement(np.nan_to_num(mean, posinf=0, neginf=0), grid, is_declared)
    if is_declared and found.mni is None:
        return Placement(world_points(grid).astype("f4"), found.match, is_declared=True)
    return found


def _placement(mean: Array, grid: Grid, is_declared: bool) -> Placement:
    if why := unfit_for_template(grid):
        return Placement(why=why)
    solid = nib.affines.apply_affine(grid.affine, np.argwhere(inside := bright_object(mean)))
    if len(solid) < 1000 or np.ptp(solid, axis=0).max() < _LEAST_WIDTH:
        return Placement(why="it holds nothing of the size of a human brain")
    head = _Head(mean, inside, grid, solid)
    if is_declared and (match := head.match(head.points)) >= LEAST_MATCH:
        return Placement(match=match)
    try:
        return _register(head, grid)
    except RuntimeError:  # SimpleITK's, when the head has left the template.
        return Placement(match=0, why="the registration failed")


def _register(head: "_Head", grid: Grid) -> Placement:
    found = [head.place(*start) for start in _STARTS]
    best = int(np.argmax([fit for fit, _ in found]))
    (fit, start), brightness = found[best], np.array(_STARTS[best][0])
    transform = simple_itk().AffineTransform(
        start.GetMatrix(), start.GetTranslation(), start.GetCenter()
    )
    head.align(transform, brightness, share=0.2)
    for share in (0.2, 1):
        if head.match(head.places(transform)) < LEAST_MATCH / 2:
            break
        head.align(transform, head.remove_bias(head.places(transform)), share)
    matrix, places = _matrix(transform), head.places(transform)
    match, scales = head.match(places), np.linalg.svd(matrix[:3, :3])[1]
    if match < LEAST_MATCH or not _SCALES[0] < scales.min() <= scales.max() < _SCALES[1]:
        return Placement(
            match=match, why="its anatomy is unlike a human brain's, as its header turns it"
        )
    if head.place(*_STARTS[best], backwards=True)[0] > fit:
        why = "it fits the template better back to front, so its header's orientation is in doubt"
        return Placement(match=0, why=why)
    points = world_points(grid)
    litres = (head.seen & (depth_at(places) > 0)).sum() * _STEP**3 * scales.prod() / 1e6
    if is_warped := bool(litres > _WHOLE * brain_litres()):
        shifts = head.warp(places)
        points = points + np.stack([interpolate(axis, head.grid, points) for axis in shifts], -1)
    return Placement(nib.affines.apply_affine(matrix, points).astype("f4"), match, is_warped)


class _Head:
    """The image on a grid along the world's axes, with the coil's bias removed as far as known."""

    def __init__(self, mean: Array, inside: Array, grid: Grid, solid: Array) -> None:
        self.grid = box_around(solid, _STEP, margin=3)
        self.points = world_points(self.grid)
        blur = np.sqrt(np.maximum(1.5 * _STEP**2 - grid.voxel_size**2, 0)) / 2.355
        smooth = ndimage.gaussian_filter(mean, blur / grid.voxel_size, mode="nearest")
        stored = interpolate(smooth, grid, self.points, fill=np.nan)
        self.seen, self._stored = np.isfinite(stored), np.nan_to_num(stored)
        self._solid = interpolate(1.0 * inside, grid, self.points, fill=0) > 0.5
        self._flatten(1, ndimage.binary_erosion(self._solid), 16)
        self._top = np.quantile(solid[:, 2], 0.995)
        self._centre = np.r_[
            solid[solid[:, 2] > self._top - _CAP, :2].mean(axis=0), self._top - _CAP
        ]

    def _flatten(self, expected: Any, where: Array, millimetres: float) -> None:
        """Divide by the local ratio of the image to what is `expected`, measured `where`."""
        seen, wanted = (_blur(image * where, millimetres) for image in (self._stored, expected))
        self.values = np.clip(self._stored * wanted / np.maximum(seen, 1e-6 * seen.max()), 0, 1.6)

    def places(self, transform: Any) -> Array:
        """Where a transform takes each voxel."""
        return nib.affines.apply_affine(_matrix(transform), self.points)

    def place(self, brightness: Any, z: float, backwards: bool = False) -> tuple[float, Any]:
        """The best similarity transform, at half the resolution, after its correlation."""
        itk, shift = simple_itk(), (np.array([0, -20, z]) - self._centre) / _UNIT
        turn = ((0, 0, 1), np.pi - 0.01) if backwards else ((1, 0, 0), -0.1)
        transform = itk.Similarity3DTransform(
            1.1, *turn, shift.tolist(), (self._centre / _UNIT).tolist()
        )
        smooth = _blur(self.values * self.seen, 4) / np.maximum(_blur(self.seen, 4), 1e-6)
        wanted = self.seen & (self.points[..., 2] > self._top - _NECK)
        fixed, mask = (_image(v[::2, ::2, ::2], self.grid, thinned=2) for v in (smooth, wanted))
        return _optimise(transform, fixed, mask, _expected(brightness, 5), 0.1, 1, 60), transform

    def align(self, transform: Any, brightness: Array, share: float) -> None:
        """Improve an affine transform, from this `share` of the voxels."""
        mask = _image(self._modelled(self.places(transform)), self.grid)
        fixed, step = _image(self.values, self.grid), 0.01 if share == 1 else 0.03
        _optimise(transform, fixed, mask, _expected(brightness, 1.5), step, share, 30)

    def _modelled(self, places: Array) -> Array:
        """The brain, and the skull and scalp above it. The template has no face and no neck."""
        depth, is_above = depth_at(places), places[..., 2] > 0.3 * places[..., 1] - 20
        return self.seen & ((depth > -6) | (is_above & (depth > -22)))

    def _mixture(self, places: Array) -> tuple[Array, Array]:
        """The brightness of each tissue and of the background, and the image that they give."""
        near = depth_at(places) > -22
        shares = np.zeros((*near.shape, len(tissues()) + 1), np.float32)
        shares[near, :-1], shares[..., -1] = _shares(places[near], len(tissues())), 1
        known = self._modelled(places)
        brightness = np.linalg.lstsq(shares[known], self.values[known])[0]
        return brightness, shares @ brightness

    def remove_bias(self, places: Array) -> Array:
        """Estimate the coil's bias anew, given the anatomy. Returns the tissues' brightness."""
        self._flatten(
            self._mixture(places)[1], self._solid & self.seen & (depth_at(places) > 2), 10
        )
        return self._mixture(places)[0]

    def match(self, places: Array) -> float:
        """How well grey and white matter explain the detail. The outline does not count."""
        where = self._solid & self.seen & (depth_at(places) > 8)
        if where.sum() < 500:
            return 0
        images = np.zeros((3, *where.shape))
        images[0], images[1:, where] = self.values, _shares(places[where], 2).T
        weight = _blur(where, 8)[where]
        detail, *maps = (v[where] - _blur(v * where, 8)[where] / weight for v in images)
        fitted = np.transpose(maps) @ np.linalg.lstsq(np.transpose(maps), detail)[0]
        return float(np.linalg.norm(fitted) / (np.linalg.norm(detail) + 1e-30))

    def warp(self, places: Array) -> Array:
        """(3, x, y, z) the millimetres that each voxel moves before the affine transform."""
        expected, depth, itk = self._mixture(places)[1], depth_at(places), simple_itk()
        # Where the signal is lost, as in a dropout or a lesion, nothing is to be matched.
        lost = ndimage.binary_dilation((depth > 7) & (self.values < expected / 2), iterations=2)
        fixed = np.where(self.seen & ~lost & (depth > -10), self.values, expected)
        demons = itk.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfThreads(1)
        demons.SetNumberOfWorkUnits(1)
        demons.SetNumberOfIterations(20)
        demons.SetMaximumRMSError(0)
        demons.SetMaximumUpdateStepLength(1)
        demons.SmoothUpdateFieldOn()
        demons.SetUpdateFieldStandardDeviations(4)
        demons.SetStandardDeviations(0.5)
        field = demons.Execute(_image(fixed, self.grid), _image(expected, self.grid))
        return _UNIT * itk.GetArrayFromImage(field).T


def _shares(places: Array, count: int) -> Array:
    """(point, tissue) those of the first `count` tissues."""
    grid = template_image("t1")[1]
    return np.transpose([interpolate(each, grid, places, fill=0) for each in tissues()[:count]])


def _blur(image: Array, millimetres: float) -> Array:
    return ndimage.gaussian_filter(np.asarray(image, "f4"), millimetres / _STEP, mode="constant")


def _expected(brightness: Any, blur: float) -> Any:
    """The template in the contrast of the image."""
    grid = template_image("t1")[1]
    values = np.tensordot(np.float32(brightness[:-1]), tissues(), 1)
    return _image(ndimage.gaussian_filter(values, blur / grid.voxel_size), grid)


def _image(values: Array, grid: Grid, thinned: int = 1) -> Any:
    """For a grid along the world's axes. Both images are in RAS, so nothing is flipped for ITK."""
    image = simple_itk().GetImageFromArray(np.ascontiguousarray(values.T, np.float32))
    image.SetSpacing((thinned * grid.voxel_size / _UNIT).tolist())
    image.SetOrigin((grid.affine[:3, 3] / _UNIT).tolist())
    return image


def _matrix(transform: Any) -> Array:
    origin = _UNIT * np.array(transform.TransformPoint((0, 0, 0)))
    return nib.affines.from_matvec(np.reshape(transform.GetMatrix(), (3, 3)), origin)


def _optimise(
    transform: Any, fixed: Any, mask: Any, moving: Any, step: float, share: float, steps: int
) -> float:
    """Change `transform` in place, and give the squared correlation that it reaches."""
    itk = simple_itk()
    method = itk.ImageRegistrationMethod()
    method.SetNumberOfThreads(1)
    method.SetNumberOfWorkUnits(1)
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(mask > 0)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(itk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(step, 1e-3, steps, 0.7, 1e-9)
    if share < 1:
        method.SetMetricSamplingStrategy(method.REGULAR)
        method.SetMetricSamplingPercentage(share, seed=1)
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    return float(-method.GetMetricValue())
