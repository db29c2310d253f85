"""`maps.cvdask`: images and figures of a dataset of maps.

`import cvdask` loads this module, so it imports nothing heavy until it is used.
"""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Sequence

    import nibabel as nib
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class MapsAccessor:
    """Images, tables and figures of a subject's or a group's maps, whole or selected from."""

    def __init__(self, maps: xr.Dataset) -> None:
        self._maps = maps

    def to_nifti(
        self, variable: str, condition: str | Sequence[str] | None = None, *, fill: float = 0.0
    ) -> nib.Nifti1Image:
        """One variable as an image in memory, such as nilearn takes.

        Parameters
        ----------
        variable : str
            Any variable of the maps, or 'mask' for the voxels that were fitted. As in the exported
            files, 'parcel' counts from 1, and true and false are 1 and 0.
        condition : str or list of str, optional
            A condition or contrast. It is needed if the variable has several. A list gives a 4D
            image, in that order.
        fill : float, default 0.0
            The value in place of NaN, which is what the maps hold outside the mask.

        Returns
        -------
        nibabel.Nifti1Image
            A copy of the values, with the affine of the voxels that the maps hold.

        Examples
        --------
        >>> maps.cvdask.to_nifti("probability").shape
        (50, 50, 1)
        """
        from cvdask.core.selection import with_conditions
        from cvdask.pipeline.export import image_of

        stacked = not isinstance(condition, str | None)
        return image_of(with_conditions(self._maps, condition), _stored(variable), stacked, fill)

    def clusters(self) -> pd.DataFrame:
        """The active clusters of all conditions, as in `clusters.tsv`.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster, the largest of each condition first.

        Examples
        --------
        >>> maps.cvdask.clusters()["cluster"].tolist()[:2]
        [1, 2]
        """
        from cvdask.diagnostics.peaks import cluster_table, clusters_in

        return cluster_table(*clusters_in(self._maps))

    def peaks(self) -> pd.DataFrame:
        """The local maxima of the active clusters, 8 mm apart or more, as in `peaks.tsv`.

        Returns
        -------
        pandas.DataFrame
            A row for each, with its MNI coordinates and anatomical name where those are known.

        Examples
        --------
        >>> maps.cvdask.peaks().columns[:3].tolist()
        ['condition', 'cluster', 'p_fwe']
        """
        from cvdask.diagnostics.peaks import clusters_in, peak_table

        return peak_table(*clusters_in(self._maps))

    def plot(
        self,
        variable: str = "percent_change",
        condition: str | Sequence[str] | None = None,
        *,
        path: str | os.PathLike[str] | None = None,
        axis: str | None = None,
        slices: int | Sequence[float] = 5,
        limit: float | None = None,
        view: str = "slices",
        background: Any = None,
    ) -> Figure:
        """Draw the active voxels over anatomy, with a row for each condition.

        Parameters
        ----------
        variable : str, default 'percent_change'
            The variable that gives the active voxels their colour. A change is shown for one
            typical event: times the maps' `event_scale`.
        condition : str or list of str, optional
            The conditions or contrasts to draw (default: all).
        path : path, optional
            A file to save, such as a PDF, an SVG or a PNG at 300 dpi. Without it, the figure is
            pyplot's, so a notebook or `pyplot.show()` shows it.
        axis : str, optional
            'x', 'y' or 'z': sagittal, coronal or axial slices (default: axial, or a slab's own).
        slices : int or list of float, default 5
            How many slices to pick through the activation, or their positions in millimetres.
        limit : float, optional
            The end of the colour scale (default: for each row, one that covers 98% of its voxels).
        view : str, default 'slices'
            'slices' shows the maps' own grid. 'peaks' shows slices through the highest peaks,
            'glass' a glass brain and 'surface' the inflated cortex, all three in MNI space.
        background : path or image, optional
            The anatomy under slices (default: the template in MNI space, or else the mean image).

        Returns
        -------
        matplotlib.figure.Figure
            At most 180 mm wide, the width of a journal's page.

        Examples
        --------
        >>> figure = maps.cvdask.plot(path="figure.pdf")
        """
        from cvdask.core.display import new_figure
        from cvdask.core.errors import InputError
        from cvdask.core.selection import with_conditions
        from cvdask.reporting.brain_plots import VIEWS, draw_brains
        from cvdask.reporting.picture import draw_slices

        if view not in ("slices", *VIEWS):
            raise InputError(f"view is {view!r}. Give 'slices', 'peaks', 'glass' or 'surface'.")
        if axis not in (None, "x", "y", "z"):
            raise InputError(f"axis is {axis!r}. Give 'x', 'y' or 'z'.")
        if limit is not None and not limit > 0:
            raise InputError(f"limit is {limit!r}. Give a positive number.")
        background = os.fspath(background) if isinstance(background, os.PathLike) else background
        maps, how = with_conditions(self._maps, condition), (axis, slices, limit, background)
        with new_figure(path) as figure:
            if view == "slices":
                draw_slices(figure, maps, _stored(variable), *how)
            else:
                draw_brains(figure, maps, view, _stored(variable), *how)
        return figure


def _stored(variable: str) -> str:
    from cvdask.core.variables import Z

    return Z if variable == "z" else variable


def register() -> None:
    """Add the accessor to xarray, now or as soon as it is imported, which takes a second."""
    if "xarray" in sys.modules:
        import xarray

        xarray.register_dataset_accessor("cvdask")(MapsAccessor)
    else:
        sys.meta_path.insert(0, _AfterXarray())


class _AfterXarray:
    """An import hook. wrapt has one, but would make `import cvdask` six times as slow."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "xarray":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec: Any = next(filter(None, (each.find_spec(name, path, target) for each in later)), None)
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_register(module: Any) -> None:
                load(module)
                register()

            spec.loader.exec_module = load_and_register
        return spec
