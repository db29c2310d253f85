"""Filling the templates. Every value is escaped, and a page can reach nothing outside itself."""

import base64
import hashlib
import re
from functools import cache, partial
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from cvdask.core import words
from cvdask.core.text import listing

_FLAG = re.compile(
    r"(`[^`]+`|(?<![\w/-])--[a-z][a-z-]{1,30}(?: (?:-?\d+(?:[.:,]\d+)*|learned)\b)?)"
)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": words.number, "counted": words.count, "flags": _flags}
    environment.filters["listing"] = partial(listing, joint="and", width=None)
    return environment


def _flags(text: str) -> Markup:
    """A sentence with its flags and `commands` set as code, which is not broken across lines."""
    pieces = enumerate(_FLAG.split(text))
    return Markup().join(
        Markup("<code>%s</code>") % p.strip("`") if k % 2 else p for k, p in pieces
    )


def _asset(*names: str) -> Markup:
    folder = files(__package__) / "templates"
    return Markup("\n".join((folder / name).read_text(encoding="utf-8") for name in names))


def render(template: str, scripts: tuple[str, ...], **values: Any) -> bytes:
    """A whole page. Its policy lets only these scripts run, and forbids all requests."""
    script = _asset(*scripts)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    page = _environment().get_template(template)
    text = page.render(policy=policy, style=_asset("style.css"), script=script, **values)
    return text.encode(errors="backslashreplace")
