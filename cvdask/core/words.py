"""Numbers and lists as they stand in sentences."""

from collections.abc import Sequence

from cvdask.core.text import listing


def count(number: int, noun: str) -> str:
    """Such as `1 voxel` or `1,200 voxels`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(names: Sequence[str], joint: str = "and") -> str:
    """A list of the user's names."""
    return listing([f"“{name}”" for name in names], joint=joint, width=None)


def number(value: float, spec: str = "g") -> str:
    """With a true minus sign, and none before a zero. A dash stands for NaN."""
    return "–" if value != value else format(float(value), _unsigned_zero(spec)).replace("-", "−")


def _unsigned_zero(spec: str) -> str:
    return "+z" + spec[1:] if spec.startswith("+") else "z" + spec
