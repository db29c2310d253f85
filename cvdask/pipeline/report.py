"""The stages that draw the report and the picture, from the maps and their diagnostics alone."""

from cvdask.core.errors import InputError
from cvdask.core.notes import Notes, stored_notes
from cvdask.core.paths import ResultPaths
from cvdask.diagnostics.mapped import SubjectMaps, maps_in_mask
from cvdask.diagnostics.store import read_diagnostics
from cvdask.io.store.maps import read_fitted_design, read_maps
from cvdask.pipeline.attributes import repeat_arguments
from cvdask.pipeline.work import Facts, Work
from cvdask.reporting.group import write_group_page
from cvdask.reporting.picture import draw_map
from cvdask.reporting.subject import write_subject_page


def report_stage(work: Work, out: ResultPaths) -> Facts:
    """Write the page and the cluster table of a subject or a group."""
    files = work.files
    maps = read_maps(files.maps)
    if "series_identity" in maps.attrs:
        design = read_fitted_design(files.maps)
        subject = SubjectMaps(**maps_in_mask(maps, out.entities), design=design)
        is_checked = files.diagnostics.exists()
        checks = read_diagnostics(files.diagnostics, subject) if is_checked else None
        write_subject_page(out, subject, checks, repeat_arguments(maps), work.settings.background)
    elif "group_design" in maps.attrs:
        findings = write_group_page(out, maps, work.settings.background)
        notes = Notes(stored_notes(maps.attrs))
        for finding in (each for each in findings if each.level == "warn"):
            notes.warn(finding.code, finding.text)
        return {"notes": notes}
    else:
        raise InputError(
            f"{files.maps} is a group of an earlier release, which kept no design. "
            "Run the group level again instead."
        )
    return {}


def picture_stage(work: Work, out: ResultPaths) -> Facts:
    """Draw slices through the active voxels."""
    draw_map(read_maps(work.files.maps), out.path("map.png"), work.settings.background)
    return {}
