"""Write cvdask/__init__.pyi, from which editors show the public functions' keywords.

Run it after changing a setting or a public function. A test checks that the file is current.
"""

import inspect
import textwrap
from pathlib import Path

import cvdask

STUB = Path(cvdask.__file__).with_suffix(".pyi")

_HEAD = """\
# Written by `python -m workflows.stub` from api.py and settings.py. Change those, not this.
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from distributed import Client

from cvdask.api import PathLike, Source
from cvdask.core.errors import InputError as InputError
from cvdask.core.records import Array, Design, Series
from cvdask.simulation.record import Simulation

__version__: str
__all__: list[str]
"""


def stub() -> str:
    """The text of the file."""
    functions = filter(inspect.isfunction, (getattr(cvdask, name) for name in cvdask.__all__))
    parts = [_HEAD]
    for function in functions:
        signature, lines = inspect.signature(function), []
        for each in signature.parameters.values():
            if each.kind is each.KEYWORD_ONLY and "*" not in lines:
                lines.append("*")
            default = "" if each.default is each.empty else f" = {each.default!r}"
            lines.append(f"{each.name}: {each.annotation}{default}")
        listed = "".join(f"    {line},\n" for line in lines)
        body = textwrap.indent(f'"""{function.__doc__}\n"""\n', "    ")
        head = f"def {function.__name__}(\n{listed}) -> {signature.return_annotation}:"
        parts.append(f"{head}\n{body}")
    return "\n".join(parts)


if __name__ == "__main__":
    STUB.write_text(stub())
