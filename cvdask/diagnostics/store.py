"""The diagnostics store: records as JSON in its attributes, which name their arrays."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from cvdask.diagnostics import results
from cvdask.diagnostics.mapped import Mapped
from cvdask.io.store import arrays


def write_diagnostics(path: Path, checks: results.Diagnostics, mapped: Mapped) -> None:
    """Store the checks of these maps."""
    group = zarr.open_group(path, mode="w-")

    def pack(name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.write_array(group, name, value, *(f"{name}_{k}" for k in range(value.ndim)))
            return {"array": name}
        if isinstance(value, dict):
            return {key: pack(f"{name}_{key}".lstrip("_"), each) for key, each in value.items()}
        return value

    record = asdict(checks)
    record["trace_values"] = np.array([[t.pop("data"), t.pop("fit")] for t in record["traces"]])
    about = {"maps_digest": _digest(mapped), "results": pack("", record)}
    group.update_attributes(arrays.format_attributes("diagnostics") | about)


def read_diagnostics(path: Path, mapped: Mapped | None = None) -> results.Diagnostics:
    """Read the checks. If maps are given, the checks of other maps are an error."""
    group, read = arrays.open_group(path, "diagnostics", dict.fromkeys((1, 2), _read))

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays.read_array(group, value["array"])
        return {key: unpack(each) for key, each in value.items()}

    with arrays.reading(path, "diagnostics"):
        if mapped and group.attrs["maps_digest"] != _digest(mapped):
            raise ValueError("it belongs to other maps")
        return read(unpack(group.attrs["results"]))


def _read(record: dict[str, Any]) -> results.Diagnostics:
    """Version 1 lacks only the scores of other TRs."""
    null, traces = (
        record["null_check"],
        zip(record["traces"], record.pop("trace_values"), strict=True),
    )
    record |= {
        "quality": results.SeriesQuality(**record["quality"]),
        "timing": results.TimingCheck(**record["timing"]),
        "noise": results.NoiseCheck(**record["noise"]),
        "null_check": results.NullCheck(**null) if isinstance(null, dict) else null,
        "traces": [results.Trace(data=data, fit=fit, **about) for about, (data, fit) in traces],
        "findings": [results.Finding(**each) for each in record["findings"]],
    }
    return results.Diagnostics(**record)


def _digest(mapped: Mapped) -> str:
    values = [mapped.columns[name].astype("<f4") for name in ("probability", "active")]
    return hashlib.sha256(np.array(values).tobytes()).hexdigest()
