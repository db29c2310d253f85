"""The check of a registration: slices of the head in MNI space, under the template's outline."""

import base64
import io

import numpy as np
from PIL import Image
from scipy import ndimage

from cvdask.core.records import Array
from cvdask.core.resampling import interpolate, invert
from cvdask.diagnostics.mapped import Mapped
from cvdask.preprocess.template import depth_at, template_image, tissues

_PLANES = ((0, -8), (0, 40), (1, -20), (2, -18), (2, 14), (2, 46))
"""The axis and the MNI millimetres of each slice."""
_RANGES, _STEP = ((-90, 90), (-125, 91), (-85, 95)), 1.25
_TEMPLATE, _MASK = (255, 96, 64), (64, 208, 255)


def outline_images(mapped: Mapped) -> list[tuple[str, str]]:
    """Each slice's caption, and its PNG as a data address."""
    assert mapped.mni is not None
    images, light = [], np.nanpercentile(np.abs(mapped.inside(mapped.mean)), 99.8)
    for axis, place in _PLANES:
        lines = [np.arange(*_RANGES[k], _STEP) if k != axis else [place] for k in range(3)]
        points = np.squeeze(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1))
        own = invert(mapped.mni, mapped.grid, points)
        mean, mask = (
            interpolate(np.nan_to_num(image).astype("f4"), mapped.grid, own, fill=0)
            for image in (mapped.mean, mapped.labels >= 0)
        )
        pixels = np.repeat(255 * np.clip(mean / light, 0, 1)[..., None], 3, axis=2)
        fluid, depth = interpolate(tissues()[2], template_image("t1")[1], points), depth_at(points)
        pixels[_edge(mask > 0.5)] = _MASK
        pixels[_edge(depth > 0) | _edge((fluid > 0.5) & (depth > 15))] = _TEMPLATE
        Image.fromarray(np.rot90(pixels).astype(np.uint8)).save(file := io.BytesIO(), "png")
        address = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
        images.append((f"{'xyz'[axis]} = {place}".replace("-", "−"), address))
    return images


def _edge(inside: Array) -> Array:
    return inside & ~ndimage.binary_erosion(inside)
