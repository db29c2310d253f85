"""A head at four echo times, with a T2* that varies and drops out, and noise that echoes share.

Each volume is S0 exp(-TE R2*) exp(i (phase + 2 pi TE f)). The responses and the physiological
noise are changes of S0, R2* and f. The noise has about the size of a real resting series at 3 T.
"""

import numpy as np

from cvdask.core.errors import InputError
from cvdask.core.records import Array
from cvdask.simulation.fields import BOLD_TURN, dipole_field, nods, sinus_turn
from cvdask.simulation.noise import slow_and_smooth, white
from cvdask.simulation.panels import check_size
from cvdask.simulation.record import Simulation
from cvdask.simulation.regions import Shape
from cvdask.simulation.stimulus import block_events, expected_response

ECHO_TIMES = (0.014, 0.031, 0.049, 0.067)

_TR, _VOXEL_MM, _S0, _SIGMA, _STATED_AT = 2.0, 3.0, 2000.0, 15.0, 0.03
_DROPOUT_T2STAR = 0.015
# Standard deviations: of S0 as a share, of R2* in 1/s, and of the local and the breath's field, Hz.
_S0_NOISE, _RATE_NOISE, _FIELD_NOISE, _BREATH = 0.007, 0.35, 0.11, 0.28
_DRIFT_HZ, _NOD_DEGREES = 0.3, 0.1
# Centres and radii are in halves of the field of view.
_DROPOUT = (0, 0.5, -0.2), 0.5
_REGIONS = (
    # centre, radius, share of the magnitude at 30 ms
    ((-0.45, -0.15, 0.2), 0.3, 0.015),
    ((0.1, -0.55, -0.15), 0.27, 0.012),
    ((-0.1, -0.05, -0.5), 0.24, -0.015),
    (_DROPOUT[0], 0.3, 0.035),
)
_INFLOW = (0.5, -0.05, 0.25), 0.25, 0.03
_NOISES = ("physiological", "white")


def multi_echo(
    rng: np.random.Generator,
    *,
    shape: Shape = (36, 36, 18),
    volumes: int = 120,
    noise: str = _NOISES[0],
    strength: float = 1.0,
    t2star: float = 0.045,
) -> Simulation:
    """Blocks of 20 s at a TR of 2 s. One region changes by the same share at every echo.

    `noise="white"` leaves the thermal noise alone. `strength` scales every task-locked change.
    `t2star` is the usual one, in seconds; in the dropout it falls to 15 ms.
    """
    if noise not in _NOISES:
        raise InputError(f"multi-echo has no noise {noise!r}. Give {' or '.join(_NOISES)}.")
    check_size(shape, volumes * len(ECHO_TIMES))
    events = block_events(volumes * _TR, start=10)
    response = expected_response(events, volumes, _TR).astype(np.float32)
    sides = np.array(shape)[:, None, None, None]
    x, y, z = points = ((2 * np.indices(shape) + 1) / sides - 1).astype(np.float32)

    def distance(centre: tuple[float, ...], radius: float) -> Array:
        """In radii. A single slice cuts every ball through its middle."""
        offsets = [p - c for p, c, n in zip(points, centre, shape, strict=True) if n > 1]
        return np.sqrt(sum((offset**2 for offset in offsets), np.zeros_like(x))) / radius

    folds = np.sin(11 * x + 2 * np.sin(5 * y)) * np.sin(9 * y + 4 * z)
    head = distance((0, 0, 0), 0.95) < 1
    s0 = _S0 * head * (1 + 0.12 * folds - 0.15 * (distance((0.1, 0, 0), 0.35) < 1))
    dropout = np.clip(2.5 * (1 - distance(*_DROPOUT)), 0, 1)
    usual = 1 / (t2star * (1 + 0.15 * np.sin(7 * x - 3 * z) * np.cos(6 * y)))
    rate = usual + dropout * (1 / _DROPOUT_T2STAR - usual)
    field = 20 * x - 12 * y + 15 * (x * x - y * z) + 10 * dropout
    change = strength * head * sum(share * _ball(distance(c, r)) for c, r, share in _REGIONS)
    turn = BOLD_TURN * dipole_field(change, z_axis=2)
    inflow = strength * head * _INFLOW[2] * _ball(distance(*_INFLOW[:2]))

    echoes = np.empty((len(ECHO_TIMES), *shape, volumes), np.complex64)
    scale = 1 + inflow[..., None] * response
    rates = rate[..., None] - np.log1p(change[..., None] * response) / _STATED_AT
    fields = field[..., None] + turn[..., None] * response / (2 * np.pi * _STATED_AT)
    if noise == "physiological":
        size, level = scale.shape, (1 + 0.4 * folds)[..., None]
        slow = slow_and_smooth(size, rng)
        scale += _S0_NOISE * slow.real
        rates += _RATE_NOISE * level * slow.imag
        cycles = np.cumsum(0.29 * _TR * (1 + 0.15 * rng.standard_normal(volumes)))
        breath = 2**0.5 * _BREATH * np.sin(2 * np.pi * cycles)
        shared = (breath + _DRIFT_HZ * np.linspace(-1, 1, volumes)).astype(np.float32)
        fields += _FIELD_NOISE * slow_and_smooth(size, rng).real
        fields += (1 - 0.4 * z + 0.3 * y)[..., None] * shared
        offsets = (points - np.reshape(_DROPOUT[0], (3, 1, 1, 1))) / _DROPOUT[1]
        nodding = _NOD_DEGREES * nods(response, rng) / (2 * np.pi * _STATED_AT)
        fields += sinus_turn(offsets, 1)[..., None] * nodding
    for echo, time in zip(echoes, ECHO_TIMES, strict=True):
        angle = (1 + 2 * x)[..., None] + 2 * np.pi * time * fields
        echo.real, echo.imag = np.cos(angle), np.sin(angle)
        echo *= s0[..., None] * scale * np.exp(-time * rates)
        echo += _SIGMA * white(echo.shape, rng)

    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = -_VOXEL_MM * (np.array(shape) - 1) / 2
    baseline = s0 * np.exp(-_STATED_AT * rate)
    return Simulation(
        series=echoes[1],
        regressor=response,
        events=events,
        tr=_TR,
        affine=affine,
        baseline=baseline,
        magnitude_change=change * baseline,
        phase_change=turn,
        phase_is_field=True,
        siemens=True,
        sidecar={"MagneticFieldStrength": 3},
        echoes=dict(zip(ECHO_TIMES, echoes, strict=True)),
        t2star=head / rate,
        echo_independent_change=100 * inflow,
    )


def _ball(distance: Array) -> Array:
    return (distance <= 1) * (1 - 0.5 * distance**2)
