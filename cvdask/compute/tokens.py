"""The token that a dashboard's address must hold, since other users of a node can reach its port.

As in Jupyter, the first answer puts the token in a cookie, which then serves for the page's links.
"""

import secrets
from typing import Any

from tornado.httputil import HTTPHeaders, HTTPServerRequest
from tornado.routing import Router
from tornado.web import Application, OutputTransform, RequestHandler

REFUSAL = "Open the whole address that cvdask printed, with its ?token=."


def new_token() -> str:
    """A secret that can stand in an address."""
    return secrets.token_hex(16)


def has_token(request: HTTPServerRequest, token: str) -> bool:
    """Whether the request's address or its cookie holds `token`."""
    cookie = request.cookies.get(_cookie_name(request))
    offered = [*request.query_arguments.get("token", ()), cookie.value.encode() if cookie else b""]
    return any(secrets.compare_digest(each, token.encode()) for each in offered)


def _cookie_name(request: HTTPServerRequest) -> str:
    """Browsers share cookies between ports, so each dashboard's has its own name."""
    return "cvdask-" + "".join(filter(str.isdigit, request.host.rpartition(":")[2]))


class TokenGuard(Router):
    """Passes to `application` only the requests that have the token."""

    def __init__(self, application: Application) -> None:
        self.token = token = new_token()
        self._application = application
        self._refusing = Application([(".*", _Refusal)])

        class SetCookie(OutputTransform):
            def __init__(self, request: HTTPServerRequest) -> None:
                self._cookie = f"{_cookie_name(request)}={token}; Path=/; HttpOnly; SameSite=Lax"

            def transform_first_chunk(
                self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
            ) -> tuple[int, HTTPHeaders, bytes]:
                headers.add("Set-Cookie", self._cookie)
                return status_code, headers, chunk

        self._set_cookie = SetCookie

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        """The application's handler, or a refusal."""
        if not has_token(request, self.token):
            return self._refusing.find_handler(request, **options)
        found = self._application.find_handler(request, **options)
        if self._set_cookie not in found.application.transforms:  # Dask nests several applications.
            found.application.add_transform(self._set_cookie)
        return found


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.finish(REFUSAL)
