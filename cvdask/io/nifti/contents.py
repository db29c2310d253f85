"""Whether a file holds effects or their variances, by its shape, its header and its name."""

import re
from pathlib import Path
from typing import Any

from cvdask.core.errors import InputError
from cvdask.io.bids.sidecars import name_entities
from cvdask.io.nifti.files import dimensions
from cvdask.io.nifti.grids import shape_text

_STATISTIC, _VARIANCE = "a test statistic or a probability", "a variance"
_NAMES = {
    _STATISTIC: r"spm[tf]|[tzf]f?_?(stats?|scores?|values?)|p_?val(ue)?s?|ess(?=_\d)|t_?map"
    r"|stat-([tzfp]|p_?fwe|prob[a-z]*|active)",
    _VARIANCE: r"varcope|variances?|resms|sigmasquareds|stat-[a-z]*var(iance)?",
    "a standard error": r"stderr|stat-([a-z]*sd|se|std)",
    "a mask or labels": r"^mask$|brain_?mask$|desc-[a-z]+_mask$|dseg$",
    "a scan": r"(?<=_)(bold|boldref)$|^res4d$",
    "an effect": r"^cope(?=\d*$)|stat-effect(?=_statmap)|^con(?=_\d+$)",
}
"""As SPM, FSL, nilearn and BIDS name them. The first that fits counts."""
_OTHER_ENTITY = re.compile(r"(?<![a-z0-9])(sub|ses|task|acq|run|contrast|condition)-[a-z0-9]+")
_INTENTS = {
    **dict.fromkeys(range(3, 25), _STATISTIC),
    **dict.fromkeys((1002, 1003), "a mask or labels"),
    **dict.fromkeys((1006, 1007), "vectors"),
}
"""By NIfTI's intent codes. Code 2, a correlation, may be an effect."""
_AFNI_EXTENSION = 4
_AFNI_STATISTIC = re.compile(rb'"BRICK_STATSYM"\s*>[^<]*(Ttest|Ftest|Zscore|Chisq)')
_WANTED = {
    "effect": ("an effect", "effects, such as SPM's con, FSL's cope or AFNI's Coef"),
    "variance": (_VARIANCE, "the squares of the standard errors, such as FSL's varcope"),
}


def check_contents(image: Any, name: str, what: str, alone: bool) -> None:
    """Refuse an image that is no "effect" or "variance". Only one `alone` may hold many maps."""
    kind, examples = _WANTED[what]
    if image.dataobj.dtype.kind == "c":
        raise InputError(f"{name} holds complex values. Give maps of real numbers.")
    if stated := _by_header(image):
        raise InputError(
            f"{name} holds {stated}, by its header. Give {examples}, or mend the header."
        )
    filename = Path(name).name if image.get_filename() else ""
    if (named := _by_name(filename)) not in (None, kind):
        raise InputError(f"{name} holds {named}, by its name. Give {examples}, or rename it.")
    is_one_subject = "sub" in name_entities(filename, strict=False)[0]
    stacked_axes = sum(length > 1 for length in image.shape[3:])
    if dimensions(image)[1] > 1 and (not alone or is_one_subject or stacked_axes > 1):
        raise InputError(
            f"{name} holds {dimensions(image)[1]} volumes ({shape_text(image.shape)}), which may "
            f"be a subject's statistics or series. Give one 3D {what} in each file, as from "
            "AFNI's 3dbucket, or all subjects' in a single 4D file."
        )


def _by_header(image: Any) -> str | None:
    header = image.header
    if "intent_code" in header and (stated := _INTENTS.get(int(header["intent_code"]))):
        return stated
    if "descrip" in header and re.match(rb"SPM\{[TF]", header["descrip"].item()):
        return _STATISTIC
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() == _AFNI_EXTENSION and _AFNI_STATISTIC.search(
            extension.get_content()
        ):
            return _STATISTIC
    return None


def _by_name(filename: str) -> str | None:
    stem = re.sub(r"\.(nii|hdr|img|mg[hz]).*", "", filename.lower())
    stem = _OTHER_ENTITY.sub("", stem)
    for kind, pattern in _NAMES.items():
        if re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", stem):
            return kind
    return None
