"""The methods paragraph, its references, and the command that repeats the run."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

from cvdask.core.catalogue import CATALOGUE
from cvdask.core.records import REFERENCE_ECHO_TIME, Array, Design
from cvdask.core.text import listing
from cvdask.core.variables import MCSE_LIMIT
from cvdask.core.words import count, number, quoted
from cvdask.design.hrf import REFERENCE_BLOCK
from cvdask.diagnostics.mapped import Mapped, SubjectMaps
from cvdask.diagnostics.results import (
    Diagnostics,
    NullCheck,
    SeriesQuality,
)
from cvdask.preprocess.motion_confounds import ESTIMATED

REFERENCES = {
    "Behzadi et al., 2007": "Behzadi Y, Restom K, Liau J, Liu TT (2007). A component based noise "
    "correction method (CompCor) for BOLD and perfusion based fMRI. NeuroImage 37(1), 90–101.",
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors "
    "for linear regression with multi-stage samples. Survey Methodology 28(2), 169–181.",
    "Esteban et al., 2019": "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust "
    "preprocessing pipeline for functional MRI. Nature Methods 16, 111–116.",
    "Flegal et al., 2008": "Flegal JM, Haran M, Jones GL (2008). Markov chain Monte Carlo: can we "
    "trust the third significant figure? Statistical Science 23(2), 250–260.",
    "Fonov et al., 2011": "Fonov V, Evans AC, Botteron K, Almli CR, McKinstry RC, Collins DL "
    "(2011). Unbiased average age-appropriate atlases for pediatric studies. NeuroImage 54(1), "
    "313–327.",
    "Friston et al., 1998": "Friston KJ, Fletcher P, Josephs O, Holmes A, Rugg MD, Turner R "
    "(1998). Event-related fMRI: characterizing differential responses. NeuroImage 7(1), 30–40.",
    "Glover, 1999": "Glover GH (1999). Deconvolution of impulse response in event-related BOLD "
    "fMRI. NeuroImage 9(4), 416–429.",
    "Kundu et al., 2012": "Kundu P, Inati SJ, Evans JW, Luh WM, Bandettini PA (2012). "
    "Differentiating BOLD and non-BOLD signals in fMRI time series using multi-echo EPI. "
    "NeuroImage 60(3), 1759–1770.",
    "Langsrud, 2005": "Langsrud Ø (2005). Rotation tests. Statistics and Computing 15(1), 53–60.",
    "Lowekamp et al., 2013": "Lowekamp BC, Chen DT, Ibáñez L, Blezek D (2013). The design of "
    "SimpleITK. Frontiers in Neuroinformatics 7, 45.",
    "Newton et al., 2004": "Newton MA, Noueiry A, Sarkar D, Ahlquist P (2004). Detecting "
    "differential gene expression with a semiparametric hierarchical mixture method. "
    "Biostatistics 5(2), 155–176.",
    "Nichols et al., 2005": "Nichols T, Brett M, Andersson J, Wager T, Poline JB (2005). Valid "
    "conjunction inference with the minimum statistic. NeuroImage 25(3), 653–660.",
    "Rocklin, 2015": "Rocklin M (2015). Dask: parallel computation with blocked algorithms and "
    "task scheduling. Proceedings of the 14th Python in Science Conference.",
    "Rolls et al., 2020": "Rolls ET, Huang CC, Lin CP, Feng J, Joliot M (2020). Automated "
    "anatomical labelling atlas 3. NeuroImage 206, 116189.",
    "Winkler et al., 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). "
    "Permutation inference for the general linear model. NeuroImage 92, 381–397.",
} | {short: full for model in CATALOGUE.values() for short, full in model.references.items()}
_TEMPLATE = (
    "the symmetric ICBM 152 template of 2009 (Fonov et al., 2011) with SimpleITK "
    "(Lowekamp et al., 2013)"
)
_HRFS = {
    "glover": "a double-gamma response function (Glover, 1999)",
    "learned": "a double-gamma response function (Glover, 1999)",
    "spm": "a double-gamma response function (Friston et al., 1998)",
    "sampled": "a response function that was given as samples",
}


def paragraph(subject: SubjectMaps, checks: Diagnostics | None) -> str:
    """What was done, from what is stored alone."""
    data = _data(subject, checks.quality if checks else None)
    null = _null_check(checks.null_check) if checks else ()
    return " ".join(
        [
            *data,
            *_template(subject),
            *_design(subject),
            *_model(subject),
            *_inference(subject),
            *null,
        ]
    )


def group_paragraph(mapped: Mapped, design: Mapping[str, Any]) -> str:
    """What the group level did, given the design as the maps record it."""
    about, smoothing = mapped.attributes, mapped.settings["smooth"]
    what = "effect maps" if "effect_units" in about else "unshrunken percent changes"
    variances = ", and their variances," * about.get("variances_given", True)
    smoothed = f"smoothed by {smoothing:g} mm (FWHM) and " * bool(smoothing)
    counts = sorted(set(mapped.columns["subjects"].max(axis=0).tolist()))
    who = f"{counts[0]:,} to {counts[-1]:,}" if counts[1:] else f"{counts[0]:,}"
    sentences = [
        *_resampling(mapped, "nearest neighbour"),
        f"The {what} of {who} subjects{variances} were {smoothed}combined over "
        f"{count(len(mapped.parcels.voxels), 'voxel')} with cvdask {mapped.versions['cvdask']}, in "
        + CATALOGUE[about["model"]].methods(mapped.settings | about),
    ]
    if design["formula"]:
        sentences.append(f"The design was “{design['formula']}”, with centred covariates.")
    if len(design["rows"]) > design["subjects"]:
        sentences.append(
            f"The {len(design['rows']):,} sessions were repeated measures. Changes within subjects "
            "had a sandwich variance by subject (Bell and McCaffrey, 2002), with Satterthwaite's "
            "degrees of freedom."
        )
    for text in mapped.settings.get("group_test", ()):
        sentences.append(
            f"The joint test “{text}” was an F test. Its family-wise p was that of the best of as "
            "many uncorrelated contrasts, times their number."
        )
    return " ".join([*sentences, *_inference(mapped)])


def space_paragraph(mapped: Mapped) -> str:
    """What followed a subject's fit, to add to that fit's paragraph."""
    rule = "A voxel there is active if half of its interpolation weight was."
    return " ".join([*_resampling(mapped, "trilinear interpolation"), rule])


def _resampling(mapped: Mapped, method: str) -> Iterator[str]:
    if "resampling" in mapped.attributes:
        about, means = (
            mapped.attributes,
            "transforms in the form that fMRIPrep saves (Esteban et al., 2019)",
        )
        if about.get("resampled_by") == "registration":
            means = f"a registration of each mean image to {_TEMPLATE}"
        yield (
            f"Maps were fitted on each series' own grid, and moved to the space {about['space']} "
            f"in one resampling, by {method}, with {means}. {about['resampling']}"
        )


def _template(subject: SubjectMaps) -> Iterator[str]:
    found = subject.registration
    if subject.mni is not None and found and not found["is_declared"]:
        is_masked = "brain-mask" in subject.attributes["note_codes"]
        yield (
            f"The mean image was corrected for coil bias and registered to {_TEMPLATE}, by an "
            f"affine transform{' and a smooth warp' * found['is_warped']}, which gave the MNI "
            f"coordinates{' and the brain mask' * is_masked}. cvdask did not correct "
            "susceptibility distortion."
        )


def references(text: str) -> list[str]:
    """The works that `text` cites."""
    return [full for short, full in sorted(REFERENCES.items()) if short in text]


def command(arguments: Sequence[str]) -> str:
    """A shell command with one flag a line."""
    lines = ["cvdask run"]
    for word in [*arguments, "--out", "repeat"]:
        if word.startswith("--"):
            lines.append(shlex.quote(word))
        else:
            lines[-1] += " " + shlex.quote(word)
    return " \\\n  ".join(lines)


def _data(subject: SubjectMaps, quality: SeriesQuality | None) -> Iterator[str]:
    design = subject.design
    version = subject.versions["cvdask"]
    kind = "Complex-valued" if subject.is_complex else "Magnitude"
    trs = listing([f"{tr:g}" for tr in sorted(set(design.tr))], joint="and")
    yield (
        f"{kind} fMRI data ({count(len(design.tr), 'run')}, {len(design.run):,} volumes, TR "
        f"{trs} s) were analysed with cvdask "
        f"{version}, which runs on Dask (Rocklin, 2015)."
    )
    if times := subject.attributes.get("echo_times"):
        yield (
            f"The {subject.attributes['echoes']} echoes (TE "
            f"{', '.join(f'{1000 * time:g}' for time in times)} ms) were combined in each voxel by "
            "generalised least squares, from their signal and the measured covariance of their "
            f"noise, and effects are stated at a TE of {1000 * REFERENCE_ECHO_TIME:g} ms. Where a "
            "task-related change did not grow with TE, it was removed as not BOLD "
            "(Kundu et al., 2012)."
        )
    if quality and quality.motion is not None:
        fitted = any(f":{ESTIMATED}" in name for name in design.nuisance_names)
        yield f"Volumes were realigned rigidly{', and the estimates became confounds' * fitted}."
    if quality and quality.mean_phase is not None and subject.is_complex:
        yield "Each slice's phase was corrected for offsets and broad changes of the field."
    if left_out := int((~design.valid).sum()):
        yield f"{count(left_out, 'volume')} {'was' if left_out == 1 else 'were'} left out."


def _design(subject: SubjectMaps) -> Iterator[str]:
    design, settings = subject.design, subject.settings
    if design.timing is None:
        yield f"The expected response to {quoted(design.conditions)} was given as a regressor."
    else:
        shift, hrf = settings.get("shift"), design.timing.hrf
        ready = list(compress(design.regressors, design.is_ready))
        main = [name for name in design.conditions if name not in (*design.modulators, *ready)]
        bins = f"{len(design.basis)} bins of a finite impulse response, which were tested jointly"
        yield (
            f"The events of {quoted(main)} were "
            + (f"shifted by {number(shift, '+g')} s and " if shift else "")
            + f"convolved with {bins if len(design.basis) > 1 else _HRFS[hrf]}"
            + (", sampled at each slice's acquisition time." if len(design.task) > 1 else ".")
        )
        if ready:
            yield f"Ready regressors, fitted beside them as they were given, were {quoted(ready)}."
        if design.learns_hrf:
            yield CATALOGUE["hrf"].methods(subject.attributes)
        if design.modulators:
            yield f"Parametric modulators, centred in each run, were {quoted(design.modulators)}."
        at = f"at the peak of the response to a {REFERENCE_BLOCK:g} s block"
        if len(design.basis) > 1:
            at = "at each lag"
        elif (subject.event_scale != 1).any():
            at = "at the peak of the response to one event of the median duration"
        yield f"Effects are given in percent of each voxel's baseline, {at}."
    kinds = {name.partition(":")[2] for name in design.with_noise_regressors({}).nuisance_names}
    drifts = {kind for kind in kinds if kind.startswith("drift_")}
    terms = ["a baseline"]
    if drifts:
        cut_off = settings.get("high_pass")
        terms.append("cosine drift terms" + (f" up to {cut_off:g} Hz" if cut_off else ""))
    if confounds := kinds - drifts - {"constant"}:
        terms.append(count(len(confounds), "confound"))
    listed = listing(terms, joint="and", width=None)
    yield f"{'Each' if len(design.tr) > 1 else 'The'} run had {listed}."
    if found := design.noise_regressors:
        axes = [axis for axis in ("magnitude", "phase") if any(axis in name for name in found)]
        yield (
            f"Principal components of the {' and '.join(axes)} in voxels that did not respond "
            f"gave {count(len(found), 'noise regressor')}, much as in CompCor "
            "(Behzadi et al., 2007)."
        )
    for name in (name for name in design.contrasts if name not in subject.conjunctions):
        if written := formula(design, name):
            if len(design.weights_of(name)) > 1:
                yield f"The joint test “{name}” asked whether any of these was not 0: {written}."
            else:
                yield f"The contrast “{name}” was {written}."


def formula(design: Design, contrast: str) -> str:
    """A contrast's weights in writing, row by row; nothing for a plain condition or a lag."""
    if contrast in design.conditions or design.is_lag(contrast):
        return ""
    return "; ".join(_weighted_sum(row, design.conditions) for row in design.weights_of(contrast))


def _weighted_sum(weights: Array, names: Sequence[str]) -> str:
    """The positive terms come first."""
    pairs = zip(weights, names, strict=True)
    terms = [
        f"{'−' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.3g} × '}{name}"
        for weight, name in sorted(pairs, key=lambda term: term[0] < 0)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _model(subject: SubjectMaps) -> Iterator[str]:
    about, settings = subject.attributes, subject.settings
    voxels, parcels = len(subject.parcels.voxels), count(len(subject.parcels), "parcel")
    by_slice = ", slice by slice," if settings.get("by_slice") else ""
    model = CATALOGUE[about["model"]]
    described = about.get("model_text") or model.methods(settings | about)
    yield (
        f"The {voxels:,} voxels of the mask were fitted{by_slice} "
        f"{'together' if model.pooled else f'in {parcels}'} with {described}"
    )
    if subject.phase_tie is None:
        return
    yield "Activation was decided on the magnitude: a change of the phase alone did not count."
    if tied := list(compress(subject.conditions, subject.phase_tie)):
        yield (
            f"For {quoted(tied)}, the phase followed the dipole field of the magnitude's response, "
            "and served as a second measurement of it."
        )


def _inference(mapped: Mapped) -> Iterator[str]:
    if mapped.is_exact:
        yield "The posterior probabilities were computed exactly, without sampling."
    else:
        yield _sampling(mapped)
    cited = " (Newton et al., 2004)" if "fdr" in mapped.attributes else ""
    yield f"Voxels were declared active at {mapped.rule}{cited}."
    if "p_fwe" in mapped.columns:
        yield _family_wise(mapped)
    for name, members in mapped.conjunctions.items():
        yield (
            f"The conjunction “{name}” held the voxels that were active, with one sign, in all of "
            f"{quoted(members)} (Nichols et al., 2005)."
        )
    if mapped.mni is not None:
        yield "Peaks were named from the AAL3 atlas (Rolls et al., 2020)."


def _family_wise(mapped: Mapped) -> str:
    about = mapped.attributes
    resamples = f"{about['permutations']:,} rotations of the residuals (Langsrud, 2005)"
    if "rotated" in about:
        flips = (
            f"up to {about['permutations']:,} flips of the subjects' signs (Winkler et al., 2014)"
        )
        if not (rotated := json.loads(about["rotated"])):
            resamples = flips
        elif len(rotated) < len(mapped.conditions):
            resamples = f"{flips} or, for {quoted(rotated)}, {resamples}"
    return (
        "A cluster's family-wise p, over the mask and within its map, was that of its largest "
        f"spatially filtered t value, against the largest in each of {resamples}. It shows that "
        "the cluster holds a response, and not that each of its voxels does."
    )


def _sampling(mapped: Mapped) -> str:
    settings, failed = mapped.settings, len(mapped.attributes["unconverged_parcels"])
    chains = (
        "one Markov chain" if settings["chains"] == 1 else f"{settings['chains']} Markov chains"
    )
    ending = (
        f"; the Monte Carlo standard error (Flegal et al., 2008) was below {MCSE_LIMIT} everywhere"
    )
    if failed:
        ending = (
            f"; {failed:,} of {count(len(mapped.parcels), 'parcel')} did not converge, by a limit "
            f"of {MCSE_LIMIT} on the Monte Carlo standard error (Flegal et al., 2008)"
        )
    return (
        f"The posterior was sampled by {chains} of at least {settings['iterations']:,} iterations, "
        f"burn-in included (seed {settings['seed']}){ending}."
    )


def _null_check(check: NullCheck | str | None) -> Iterator[str]:
    if isinstance(check, NullCheck):
        worst = f"at most {max(check.active):,}" if any(check.active) else "none"
        yield (
            f"As a check on false positives, {count(len(check.active), 'surrogate regressor')} "
            f"fitted beside the true design activated {worst} of {count(check.tested, 'voxel')}."
        )
