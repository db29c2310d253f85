"""Whether the chosen model can take the options and the data that it is given."""

from cvdask.core.catalogue import CATALOGUE, MODELS, unused_options
from cvdask.core.errors import InputError
from cvdask.core.notes import Notes
from cvdask.core.options import SamplerOptions
from cvdask.core.records import Design, Series
from cvdask.core.settings import FitOptions, flag
from cvdask.core.text import listing
from cvdask.core.unused import ignore
from cvdask.pipeline.family_wise import checked_alpha


def check_iterations(options: SamplerOptions, notes: Notes) -> None:
    """Warn of a cap that every chain passes."""
    if (options.max_iterations or options.iterations) < options.iterations:
        reason = f"every chain runs for --iterations {options.iterations}"
        ignore(options, ["max_iterations"], reason, notes)


def check_tests(options: FitOptions, design: Design, notes: Notes) -> None:
    """Refuse joint tests if the model has none, and say which options pass them by."""
    if not (tests := [repr(name) for name, rows in design.contrasts.items() if len(rows) > 1]):
        return
    if not CATALOGUE[options.model].joint_tests:
        able = " or ".join(other for other in MODELS if CATALOGUE[other].joint_tests)
        raise InputError(
            f"The model {options.model} maps one contrast at a time, so it cannot test "
            f"{listing(tests)}, as --test and --hrf fir need. Give --model {able}."
        )
    if idle := [flag(name) for name in ("min_effect", "sign") if name in options.given]:
        notes.say(
            "test-unsigned",
            f"A joint test has neither a sign nor one size, so {listing(tests)} will not heed "
            f"{' or '.join(idle)}.",
        )


def check_series(options: FitOptions, series: Series, notes: Notes) -> None:
    """`check_model` for this series, which may have more echoes than the model takes."""
    if series.echo_count > 1 and not CATALOGUE[options.model].echoes:
        able = " or ".join(other for other in MODELS if CATALOGUE[other].echoes)
        raise InputError(
            f"The model {options.model} takes one echo, and the run of {series.runs[0].names[0]} "
            f"has {series.echo_count}. Give one echo of each run, or --model {able}."
        )
    check_model(options, series.has_phase, notes)


def check_model(options: FitOptions, has_phase: bool, notes: Notes) -> None:
    """Refuse options that the chosen model has no use for, and data that it cannot fit."""
    name, model = options.model, CATALOGUE[options.model]
    for unused in sorted(unused_options(name) & options.given):
        users = " or ".join(other for other in MODELS if unused in CATALOGUE[other].option_names)
        raise InputError(
            f"The model {name} has no use for {flag(unused)}. Remove it, or give --model {users}."
        )
    checked_alpha(options, model)
    model.check(model.options_from(options))
    if model.exact:
        idle = ["max_iterations", *["iterations", "chains"] * (not options.draws)]
        ignore(options, idle, f"the probabilities of {name} are exact, and need no chain", notes)
        if "seed" in options.given and not (options.draws or options.null_checks):
            notes.say("seed-unused", f"--seed changes no map of {name}.")
    else:
        check_iterations(options, notes)
    if not has_phase and model.data == "complex":
        able = " or ".join(other for other in MODELS if CATALOGUE[other].data != "complex")
        raise InputError(
            f"The model {name} needs complex data, and this series has no phase. "
            f"Add --phase, or give --model {able}."
        )
    if not has_phase:
        notes.say("no-phase", f"There is no phase, so {name} is fitted as a magnitude-only model.")
    elif model.data == "magnitude":
        notes.say("phase-unused", f"{name} is a magnitude-only model: it leaves the phase unused.")
