"""What the fit found and whether to believe it, in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cvdask.notes import WARNING
from cvdask.output.report.clusters import Clusters
from cvdask.output.report.evidence import Evidence
from cvdask.output.report.summary import displacement
from cvdask.output.report.words import count, listing, number, quoted
from cvdask.variables import MCSE_LIMIT

NULL_RATE = 1 / 1000
"""A made-up design may mark this share of the mask, or `NULL_VOXELS` if that is more."""
NULL_VOXELS = 3
FLAGGED_SIZE = 3
"""Smaller clusters in phase are flagged in the table alone."""
MEAN_DISPLACEMENT, JUMP = 0.5, 2.0
"""Millimetres between volumes, on average and at once, above which motion is a concern."""
LOW_TSNR = 5.0
MOST_CENSORED = 0.25
MOST_ACTIVE = 0.6


@dataclass(frozen=True)
class Finding:
    """One line of the verdict."""

    level: Literal["pass", "warn", "info"]
    title: str
    text: str
    anchor: str
    """The part of the page that shows it."""
    stored: bool = False
    """Whether the maps' notes say it already."""


def headline(evidence: Evidence) -> str:
    """What responded."""
    names, counts = evidence.conditions, evidence.counts
    found = [name for name, active in zip(names, counts, strict=True) if active]
    if not found:
        return "No voxel responded."
    if len(found) == 1:
        return f"{count(max(counts), 'voxel')} responded to {quoted(found)}."
    voxels = count(int(evidence.columns["active"].any(axis=1).sum()), "voxel")
    if len(found) <= 3:
        return f"{voxels} responded to {quoted(found).replace('” and “', '” or “')}."
    share = f"all {len(names)}" if len(found) == len(names) else f"{len(found)} of {len(names)}"
    return f"{voxels} responded, across {share} maps."


def judge(evidence: Evidence, clusters: Sequence[Clusters]) -> list[Finding]:
    """The checks, with the warnings first."""
    findings = [
        timing(evidence),
        _null_check(evidence),
        _convergence(evidence),
        *_phase(evidence, clusters),
        *_quality(evidence),
        *(
            Finding("warn", "Data and design", note.removeprefix(WARNING), "notes", True)
            for note in evidence.attributes["notes"]
            if note.startswith(WARNING) and "did not converge" not in note
        ),
    ]
    if not any(evidence.counts):
        findings.append(_nothing(evidence))
    return sorted(findings, key=lambda finding: ("warn", "pass", "info").index(finding.level))


def timing(evidence: Evidence) -> Finding:
    """The timing check's line, with the flag that mends it."""
    check, title = evidence.timing, "Timing"
    best = float(check.shifts[check.best])
    reach = f"{check.shifts[-1]:g} s"
    what = "onsets" if evidence.design.timing else "regressor"
    if not check.conclusive:
        text = f"Not checked: at no shift up to {reach} do enough voxels clearly follow the design."
        return Finding("info", title, text, "timing")
    if not check.fires:
        text = f"No shift of the {what}, up to {reach} either way, fits far better than none."
        return Finding("pass", title, text, "timing")
    total = best + evidence.settings.get("shift", 0)
    cure = f"run again with --shift {total:g}" if evidence.design.timing else "build it again"
    beyond = " or more" if check.best in (0, len(check.shifts) - 1) else ""
    text = (
        f"The data fit far better with the {what} {abs(best):g} s{beyond} "
        f"{'earlier' if best < 0 else 'later'} ({number(best, '+g')} s): "
        f"{count(check.voxels[check.best], 'voxel')} clearly follow the design then, against "
        f"{check.voxels[check.unshifted]:,} now. Check the {what}, the TR and any discarded "
        f"volumes. If the shift is real, {cure}."
    )
    return Finding("warn", title, text, "timing")


def _convergence(evidence: Evidence) -> Finding:
    failed, parcels = len(evidence.attributes["unconverged_parcels"]), len(evidence.parcels)
    error = f"The largest Monte Carlo error is {np.nanmax(evidence.columns['mcse']):.3f}"
    error += f" (limit {MCSE_LIMIT})"
    if "rhat" in evidence.columns:
        error += f", and the largest R-hat is {np.nanmax(evidence.columns['rhat']):.2f}"
    if failed:
        text = f"The chains did not converge in {failed:,} of {count(parcels, 'parcel')}. {error}."
        return Finding("warn", "Convergence", text + " Raise --max-iterations.", "images", True)
    return Finding("pass", "Convergence", f"The chains converged everywhere. {error}.", "images")


def _null_check(evidence: Evidence) -> Finding:
    marked, title = evidence.null_check, "Null check"
    if isinstance(marked, str):
        return Finding("info", title, marked, "verdict")
    voxels, worst = len(evidence.parcels.voxels), max(marked)
    counts = listing([f"{n:,}" for n in sorted(marked, reverse=True)]) if worst else "none"
    text = (
        f"{count(len(marked), 'made-up design')}, which nothing in the brain follows, marked "
        f"{counts} of the {voxels:,} voxels."
    )
    pairs = zip(evidence.conditions, evidence.counts, strict=True)
    if doubtful := [name for name, active in pairs if 0 < active <= 2 * worst]:
        text += f" What was found for {quoted(doubtful)} is hardly more, and may well be noise."
        return Finding("warn", title, text, "maps")
    if worst > max(NULL_VOXELS, NULL_RATE * voxels):
        text += " Expect about as many false voxels in each map, and distrust small clusters."
        return Finding("warn", title, text, "maps")
    return Finding("pass", title, text, "maps")


def _phase(evidence: Evidence, clusters: Sequence[Clusters]) -> Iterator[Finding]:
    flagged = {
        name: found.table["voxels"][
            (found.table["response"] == "phase") & (found.table["voxels"] >= FLAGGED_SIZE)
        ]
        for name, found in zip(evidence.conditions, clusters, strict=True)
    }
    sizes = np.concatenate(list(flagged.values()))
    if len(sizes):
        text = (
            f"{count(len(sizes), 'cluster')} ({sizes.sum():,} voxels) of "
            f"{quoted([name for name, found in flagged.items() if len(found)])} responded mostly "
            "in phase. That often marks a large vein or motion, not the tissue at work."
        )
        yield Finding("warn", "Veins or motion?", text, "phase")


def _quality(evidence: Evidence) -> Iterator[Finding]:
    design, contents = evidence.design, evidence.contents
    moved = displacement(contents.motion, design)
    if moved is not None:
        mean, most = np.nanmean(moved), np.nanmax(moved)
        text = (
            f"The head moved {mean:.2f} mm between volumes on average, and {most:.2f} mm at most."
        )
        if mean > MEAN_DISPLACEMENT or most > JUMP:
            yield Finding("warn", "Motion", text + " --censor leaves volumes out.", "motion")
        else:
            yield Finding("pass", "Motion", text, "motion")
    if (tsnr := np.median(evidence.inside(contents.quality["tsnr"]))) < LOW_TSNR:
        text = f"The median temporal SNR is only {tsnr:.1f}. Check that the mask holds no air."
        yield Finding("warn", "Noise", text, "images")
    if (censored := 1 - design.valid.mean()) > MOST_CENSORED:
        yield Finding(
            "warn", "Censoring", f"{censored:.0%} of the volumes were left out.", "design"
        )
    if (share := max(evidence.counts) / len(evidence.parcels.voxels)) > MOST_ACTIVE:
        text = (
            f"{share:.0%} of the mask is active. Unless the mask is a chosen region, suspect a "
            "change of the whole image that follows the task, such as motion or breathing."
        )
        yield Finding("warn", "Widespread response", text, "maps")


def _nothing(evidence: Evidence) -> Finding:
    error = np.sqrt(np.nanmedian(evidence.columns["effect_variance"], axis=0)).min()
    text = (
        f"The highest probability is {np.nanmax(evidence.columns['probability']):.2f}. A typical "
        f"voxel's change has a standard error of {error:.2g}%, so a response well below "
        f"{3 * error:.2g}% could have been missed."
    )
    return Finding("info", "Sensitivity", text, "maps")
