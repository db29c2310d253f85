"""What the fit found and whether to believe it, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvdask.core.notes import stored_notes
from cvdask.core.records import Array, Design
from cvdask.core.text import listing
from cvdask.core.variables import MCSE_LIMIT, RHAT_LIMIT
from cvdask.core.words import count, number, quoted
from cvdask.design.hrf_family import REACH
from cvdask.diagnostics.clusters import Clusters, phase_patches
from cvdask.diagnostics.mapped import Mapped, SubjectMaps
from cvdask.diagnostics.results import (
    Diagnostics,
    Finding,
    NullCheck,
    TimingCheck,
)
from cvdask.diagnostics.summary import Summary, displacement

USUAL_ALPHA = 0.05
NULL_RATE = 1 / 1000
"""A surrogate regressor may activate this share of the mask, or `NULL_VOXELS` if that is more."""
NULL_VOXELS = 3
FLAGGED_SIZE = 3
"""Smaller clusters in phase are flagged in the table alone."""
MEAN_DISPLACEMENT, JUMP = 0.5, 2.0
"""Millimetres between volumes, on average and at once, above which motion is a concern."""
LOW_TSNR = 5.0
MOST_CENSORED = 0.25
MOST_ACTIVE = 0.6
PHASE_EXCESS = 3.0
"""How many times noisier than the magnitude the phase may be."""
LEAST_LOST, MOST_LOST = 10, 0.25
"""The phase may lose this many of the voxels that the magnitude alone finds, or this share."""
LARGE_SPIKE, MANY_SPIKES = 3.0, 0.02
"""Spikes get a warning past this many times the usual noise, or this share of the volumes."""
_CLEAN_PHASE = 1.5
FEW_SUBJECTS = 8
MOST_NAMED = 6
"""Volumes that one line of the verdict names."""


def judge(subject: SubjectMaps, checks: Diagnostics, clusters: Sequence[Clusters]) -> list[Finding]:
    """The findings on one subject's fit, with the warnings first."""
    own = [_timing(subject, checks.timing)]
    if checks.null_check is not None:
        own.append(_null_check(subject, checks.null_check))
    own += [*_lost(subject, checks), *_phase_alone(subject)]
    own += [*_phase(subject, clusters), *_motion(subject, checks), *_noise(subject, checks)]
    return _with_common(subject, own)


def judge_unchecked(mapped: Mapped) -> list[Finding]:
    """The findings on a subject's maps that have neither diagnostics nor a series."""
    text = (
        "These checks did not run: timing, noise, motion, veins and the "
        "magnitude-only refit. They need the series, which is not stored with these maps. "
        "Fit again without --no-report."
    )
    return _with_common(mapped, [Finding("not-checked", "warn", text)])


def judge_group(mapped: Mapped, subjects: int) -> list[Finding]:
    """The checks on a group's maps."""
    text = (
        f"With only {subjects} subjects the spread between them is poorly known, so the map rests "
        "in part on its prior."
    )
    few = [Finding("few-subjects", "info", text)] if subjects < FEW_SUBJECTS else []
    return _with_common(mapped, [*few, *_inherited(mapped)])


def _inherited(mapped: Mapped) -> Iterator[Finding]:
    """How the subjects fared in their own checks. Their warnings are among the maps' notes."""
    said = {note.code: note.text for note in stored_notes(mapped.attributes)}
    if "subjects-passed" in said:
        yield Finding("subject-checks", "pass", said["subjects-passed"])
    elif "subjects-unchecked" in said:
        yield Finding("subject-checks", "skip", said["subjects-unchecked"])
    elif "subject-checks" not in said:
        text = "Nothing is known here of the subjects' own fits. Check their timing and motion."
        yield Finding("subject-checks", "skip", text)


def judge_resampled(mapped: Mapped, summary: Summary) -> list[Finding]:
    """The warnings and missing checks of a subject's fit, and the resampling's warnings."""
    stored = [note for note in stored_notes(mapped.attributes) if note.is_warning]
    checks = [text for text in summary["warnings"] if not any(note.text in text for note in stored)]
    own = [Finding("of-the-fit", "warn", text) for text in checks]
    missing = [Finding("not-checked", "skip", text) for text in summary["unchecked"]]
    return own + [Finding(note.code, "warn", note.text) for note in stored] + missing


def _with_common(mapped: Mapped, own: list[Finding]) -> list[Finding]:
    stored = [
        Finding(note.code, "warn", note.text)
        for note in stored_notes(mapped.attributes)
        if note.is_warning and note.code != "unconverged"
    ]
    own = [*own, *_family_wise(mapped), *_registration(mapped)]
    findings = [*own, *_convergence(mapped), *_extent(mapped), *_echoes(mapped), *stored]
    return sorted(
        findings, key=lambda finding: ("warn", "skip", "pass", "info").index(finding.level)
    )


def _timing(subject: SubjectMaps, check: TimingCheck) -> Finding:
    """The timing check's line, with the flag that mends it."""
    if check.tr_factor not in (None, 1):
        return _wrong_tr(subject.design, check)
    best = float(check.shifts[check.best])
    reach = f"{check.shifts[-1]:g} s"
    what = "onsets" if subject.design.timing else "regressor"
    if not check.conclusive:
        text = "Too few voxels clearly follow the design to judge its timing by, at any shift up to"
        return Finding("timing", "skip", f"{text} {reach}.")
    if not (check.fires or check.lags):
        text = f"No shift of the {what}, up to {reach} either way, fits far better than none"
        text += ", nor does another TR." if check.tr_factor else "."
        if round(check.loss, 2):
            text += f" Against {number(best, '+g')} s, {check.loss:.0%} of the evidence is lost."
        return Finding("timing", "pass", text)
    when = f"Responses come about {abs(best):g} s {'early' if best < 0 else 'late'}"
    if subject.design.learns_hrf and abs(best) < REACH:
        return Finding("timing", "info", f"{when}, which the learned HRFs allow for.")
    total = best + subject.settings.get("shift", 0)
    cure = f"run again with --shift {total:g}" if subject.design.timing else "build it again"
    if not check.fires:
        text = (
            f"{when}, which loses {check.loss:.0%} of the evidence for them. Response functions "
            f"differ that much, but check the {what}. To allow for it, {cure}"
        )
        can_learn = subject.design.timing and len(subject.design.basis) == 1
        return Finding("timing", "warn", text + (" or --hrf learned." if can_learn else "."))
    beyond = " or more" if check.best in (0, len(check.shifts) - 1) else ""
    text = (
        f"The data fit far better with the {what} {abs(best):g} s{beyond} "
        f"{'earlier' if best < 0 else 'later'} ({number(best, '+g')} s): "
        f"{count(check.voxels[check.best], 'voxel')} clearly follow the design then, against "
        f"{check.voxels[check.unshifted]:,} now. Check the {what}, the TR and any discarded "
        f"volumes. If the shift is real, {cure}."
    )
    return Finding("timing", "warn", text)


def _wrong_tr(design: Design, check: TimingCheck) -> Finding:
    given = sorted(set(design.tr))
    better = listing([f"{tr * (check.tr_factor or 1):.3g}" for tr in given], joint="and")
    used = listing([f"{tr:g}" for tr in given], joint="and")
    text = (
        f"The data fit far better with a TR of about {better} s than with "
        f"{used} s: {count(check.tr_voxels, 'voxel')} clearly "
        f"follow the design then, against {check.voxels[check.unshifted]:,} now. Look the TR up in "
        "the scanner's protocol and give it with --tr, or check the clock of the onsets."
    )
    return Finding("timing", "warn", text)


def _convergence(mapped: Mapped) -> Iterator[Finding]:
    if mapped.is_exact:
        return
    columns, failed = mapped.columns, len(mapped.attributes["unconverged_parcels"])
    error = (
        f"The largest Monte Carlo error is {np.nanmax(columns['mcse']):.3f} (limit {MCSE_LIMIT})"
    )
    if "rhat" in columns:
        error += f", and the largest R-hat is {np.nanmax(columns['rhat']):.2f} (limit {RHAT_LIMIT})"
    if not failed:
        yield Finding("unconverged", "pass", f"The chains converged everywhere. {error}.")
        return
    names = [mapped.conditions[k] for k in np.flatnonzero(~columns["converged"].all(axis=0))]
    text = (
        f"The chains for {quoted(names)} did not converge in {failed:,} of "
        f"{count(len(mapped.parcels), 'parcel')}. {error}. Raise --max-iterations."
    )
    yield Finding("unconverged", "warn", text)


def _family_wise(mapped: Mapped) -> Iterator[Finding]:
    """What holds the map's error rate."""
    if "p_fwe" not in mapped.columns:
        if "alpha" in mapped.attributes:
            text = "With --permutations 0, nothing says whether the clusters could be noise."
            yield Finding("family-wise", "skip", text)
        return
    alpha, active, p = mapped.attributes["alpha"], mapped.columns["active"], mapped.columns["p_fwe"]
    if alpha <= USUAL_ALPHA:
        text = f"Noise alone would leave any voxel active in at most {100 * alpha:g}% of such maps."
        if dropped := int(((p < 1) & ~active).any(axis=1).sum()):
            text += f" Left out for that: {count(dropped, 'voxel')} in smaller or weaker clusters."
        yield Finding("family-wise", "pass", text)
        return
    passed = (active & (p <= np.float32(USUAL_ALPHA))).sum(axis=0)
    pairs = zip(mapped.conditions, mapped.counts, passed, strict=True)
    if doubtful := [name for name, found, kept in pairs if found and not kept]:
        text = (
            f"No cluster of {quoted(doubtful)} has a family-wise p of {USUAL_ALPHA:g} or less, so "
            f"what was found may well be noise. --alpha {USUAL_ALPHA:g} leaves such clusters out."
        )
        yield Finding("family-wise", "warn", text)
    elif rest := int(active.sum() - passed.sum()):
        text = (
            f"{count(rest, 'active voxel')} lie in clusters whose family-wise p is above "
            f"{USUAL_ALPHA:g}. --alpha {USUAL_ALPHA:g} leaves them out."
        )
        yield Finding("family-wise", "info", text)
    else:
        text = f"No active cluster has a family-wise p above {USUAL_ALPHA:g}."
        yield Finding("family-wise", "pass", text)


def _null_check(subject: SubjectMaps, check: NullCheck | str) -> Finding:
    if isinstance(check, str):
        return Finding("null-check", "skip", check)
    worst = max(check.in_mask)
    counts = (
        listing([f"{n:,}" for n in sorted(check.active, reverse=True)], joint="and")
        if worst
        else "none"
    )
    text = (
        f"{count(len(check.active), 'surrogate regressor')}, which nothing in the brain follows, "
    )
    if check.tested == check.voxels:
        text += f"gave false positives in {counts} of the {count(check.voxels, 'voxel')}."
    else:
        text += (
            f"gave false positives in {counts} of {check.tested:,} voxels from all over the mask"
        )
        text += f". In the whole of it, that would be about {worst:,}." if worst else "."
    if fdr := subject.attributes.get("fdr"):
        text += f" Beside true responses --fdr lets in more: up to {100 * fdr:g}% of a map."
    pairs = zip(subject.conditions, subject.counts, strict=True)
    if doubtful := [name for name, active in pairs if 0 < active <= 2 * worst]:
        text += f" What was found for {quoted(doubtful)} is of that order, and may well be noise."
        return Finding("null-check", "warn", text)
    if worst > max(NULL_VOXELS, NULL_RATE * check.voxels):
        text += " Expect false voxels in each map, and distrust small clusters."
        return Finding("null-check", "warn", text)
    return Finding("null-check", "pass", text)


def _phase(subject: SubjectMaps, clusters: Sequence[Clusters]) -> Iterator[Finding]:
    flagged = {
        name: found.table["voxels"][
            (found.table["response"] == "phase") & (found.table["voxels"] >= FLAGGED_SIZE)
        ]
        for name, found in zip(subject.conditions, clusters, strict=True)
    }
    sizes = np.concatenate(list(flagged.values()))
    if len(sizes):
        text = (
            f"{count(len(sizes), 'cluster')} ({sizes.sum():,} voxels) of "
            f"{quoted([name for name, found in flagged.items() if len(found)])} responded mostly "
            "in phase. That often indicates a large vein or motion, not the tissue at work."
        )
        yield Finding("phase-clusters", "warn", text)


def _phase_alone(subject: SubjectMaps) -> Iterator[Finding]:
    patches = {name: phase_patches(subject, k)[0] for k, name in enumerate(subject.conditions)}
    if len(sizes := np.concatenate(list(patches.values()))):
        text = (
            f"In {sizes.sum():,} voxels away from any response, the phase alone followed "
            f"{quoted([name for name, found in patches.items() if len(found)])}. That is likely a "
            "vein, or a change of the field as the head moves. They are not counted as active."
        )
        yield Finding("phase-alone", "info", text)


def _lost(subject: SubjectMaps, checks: Diagnostics) -> Iterator[Finding]:
    """The phase should add to what the magnitude finds."""
    if not subject.is_complex:
        return
    alone = lost = np.zeros(1, int)
    if (refit := checks.active_alone) is not None:
        alone, lost = refit.sum(axis=0), (refit & ~subject.columns["active"]).sum(axis=0)
    worst = int((lost - np.maximum(LEAST_LOST, MOST_LOST * alone)).argmax())
    if lost[worst] > max(LEAST_LOST, MOST_LOST * alone[worst]):
        text = (
            f"The fit with the phase lost {lost[worst]:,} of the {count(alone[worst], 'voxel')} "
            f"that the magnitude alone finds for {quoted([subject.conditions[worst]])}. "
            f"{_state_of_phase(subject, checks)} To fit the magnitude alone, give it with no phase."
        )
        yield Finding("phase-lost", "warn", text)
    elif checks.noise.phase_excess > PHASE_EXCESS:
        yield Finding("noisy-phase", "warn", _state_of_phase(subject, checks))


def _state_of_phase(subject: SubjectMaps, checks: Diagnostics) -> str:
    excess = checks.noise.phase_excess
    text = f"The phase is {excess:.1f} times as noisy as the magnitude"
    if excess < _CLEAN_PHASE:
        return f"{text}, so it is sound: those responses lie near the threshold."
    if checks.quality.mean_phase is None:
        return f"{text}, and was not corrected. Run again without --no-phase-correction."
    return (
        f"{text}, even after correction. That took the slices to lie along the axis "
        f"{'ijk'[subject.grid.slice_axis]}: if the series was reoriented, name the true one as "
        "SliceEncodingDirection in its sidecar. Motion also spoils the phase."
    )


def _echoes(mapped: Mapped) -> Iterator[Finding]:
    if (flagged := mapped.columns.get("echo_independent")) is None:
        return
    many = flagged.sum(axis=0) > max(NULL_VOXELS, NULL_RATE * len(flagged))
    if not many.any():
        text = "No more voxels than chance explains follow the task alike at every echo."
        yield Finding("echo-independent", "pass", text)
        return
    text = (
        f"{count(int(flagged[:, many].any(axis=1).sum()), 'voxel')} followed "
        f"{quoted([mapped.conditions[k] for k in np.flatnonzero(many)])} by the same share at "
        "every echo, as motion and inflow do. That change is not BOLD, and was not counted."
    )
    yield Finding("echo-independent", "warn", text)


def _motion(subject: SubjectMaps, checks: Diagnostics) -> Iterator[Finding]:
    moved = displacement(checks.quality.motion, subject.design)
    if moved is None:
        return
    mean, most = np.nanmean(moved), np.nanmax(moved)
    text = f"The head moved {mean:.2f} mm between volumes on average, and {most:.2f} mm at most."
    if mean > MEAN_DISPLACEMENT or most > JUMP:
        jumps = np.flatnonzero(moved >= min(most, JUMP))
        text += f" It jumped furthest in {count(len(jumps), 'volume')}. "
        yield Finding("motion", "warn", text + _censor_advice(subject, jumps))
    else:
        yield Finding("motion", "pass", text)


def _noise(subject: SubjectMaps, checks: Diagnostics) -> Iterator[Finding]:
    design, quality, noise = subject.design, checks.quality, checks.noise
    if len(spikes := np.flatnonzero(noise.spikes)):
        text = (
            f"The noise more than doubles in {count(len(spikes), 'volume')}, as after a jerk of "
            f"the head or a fault of the scanner. {_censor_advice(subject, spikes)}"
        )
        sizes = noise.levels[0, spikes] / np.nanmedian(noise.levels[0])
        harmful = sizes.max() > LARGE_SPIKE or len(spikes) > MANY_SPIKES * len(design.run)
        yield Finding("spikes", "warn" if harmful else "info", text)
    if (tsnr := np.median(quality.tsnr)) < LOW_TSNR:
        text = f"The median temporal SNR is only {tsnr:.1f}. Check that the mask holds no air."
        yield Finding("low-tsnr", "warn", text)
    if (censored := 1 - design.valid.mean()) > MOST_CENSORED:
        text = f"{censored:.0%} of the volumes were left out."
        yield Finding("censoring", "warn", text)


def _censor_advice(subject: SubjectMaps, volumes: Array) -> str:
    """The flag that leaves these volumes out. It counts within runs, where the charts count on."""
    design, shown = subject.design, volumes[:MOST_NAMED]
    numbers = design.run_numbers or range(1, len(design.tr) + 1)
    runs = design.run[shown]
    names = [
        f"{numbers[run]}:{volume}" if numbers[-1] > 1 else str(volume)
        for run, volume in zip(runs, shown - np.searchsorted(design.run, runs), strict=True)
    ]
    which = "it" if len(volumes) == 1 else "them"
    if len(volumes) > MOST_NAMED:
        which = f"the first {MOST_NAMED}"
    whose = " Give it for this fit alone, with --participant-label and --task." * bool(
        subject.label
    )
    return f"--censor {','.join(names)} leaves {which} out.{whose}"


def _registration(mapped: Mapped) -> Iterator[Finding]:
    for note in stored_notes(mapped.attributes):
        if note.code in ("registered", "no-mni"):
            yield Finding("template", "pass" if note.code == "registered" else "info", note.text)


def _extent(mapped: Mapped) -> Iterator[Finding]:
    """Nearly everything active is suspicious, and nothing active needs a measure of the power."""
    share = max(mapped.counts) / len(mapped.parcels.voxels)
    if share > MOST_ACTIVE:
        text = (
            f"{share:.0%} of the mask is active. Unless the mask is a chosen region, suspect a "
            "change of the whole image that follows the task, such as motion or breathing."
        )
        yield Finding("widespread", "warn", text)
    elif not share:
        variances = mapped.columns["effect_variance"] * mapped.event_scale**2
        estimated = np.isfinite(variances).any(axis=0)
        if not estimated.any():
            return
        error = np.sqrt(np.nanmedian(variances[:, estimated], 0)).min()
        text = (
            f"The highest probability is {np.nanmax(mapped.columns['probability']):.2f}. A typical "
            f"voxel's change has a standard error of {_two_digits(error)}{mapped.unit}, so even "
            f"with the right design a response below about {_two_digits(3 * error)}{mapped.unit} "
            "could have been missed."
        )
        yield Finding("sensitivity", "info", text)


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
