"""What every request passes through, so that no other site or host name reads or steers, nor anyone not signed in."""

from dataclasses import dataclass, field
from types import TracebackType
from typing import Any

from tornado.web import Finish, HTTPError, RequestHandler

from dapctl.errors import quoted
from dapctl_transport.daemon.log import Log
from dapctl_transport.web.access import Access, TooManyGuesses
from dapctl_transport.web.pages.dialogs import outcome
from dapctl_transport.web.pages.frame import Frame, login
from dapctl_transport.web.pages.overview import address
from dapctl_transport.web.tickets import Tickets

SESSION_SECONDS = 7 * 86_400.0

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "style-src-attr 'unsafe-inline'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
"""Charts place their labels by style attributes."""
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "dapctl",
}


@dataclass(frozen=True)
class Door:
    access: Access
    site: str
    operates: bool
    port: int
    log: Log
    sessions: Tickets[bool] = field(default_factory=lambda: Tickets(SESSION_SECONDS))

    @property
    def cookie(self) -> str:
        """A browser does not keep cookies apart by port, and a machine may serve several sites."""
        return f"dapctl-{self.port}"

    def settings(self) -> dict[str, Any]:
        """For the application. Tornado then checks each POST's origin, and its token."""
        return {
            "door": self,
            "cross_origin_protection": True,
            "xsrf_cookies": True,
            "xsrf_cookie_name": f"{self.cookie}-token",
            "xsrf_cookie_kwargs": {"httponly": True, "samesite": "Lax"},
            "default_handler_class": _Missing,
            "log_function": lambda _: None,
        }


class Open(RequestHandler):
    """For what holds nothing of the plant."""

    @property
    def door(self) -> Door:
        door: Door = self.settings["door"]
        return door

    @property
    def frame(self) -> Frame:
        return Frame(self.door.site, self.xsrf_token.decode(), self.door.operates, self.door.access.has_password)

    @property
    def name(self) -> str:
        """Of the loop that is meant."""
        return self.get_argument("name", "", strip=False)

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        headers = self.request.headers
        if not self.door.access.answers_to(host := headers.get("Host", "")):
            advice = "use the machine's address, or start `dapctl web` with a password and --host"
            raise HTTPError(403, "%s", f"this page does not answer to the name {quoted(host)}; {advice}")
        if headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and headers.get("Sec-Fetch-Dest") != "document":
            raise HTTPError(403, "another site may link to this page, but not load it")

    def send(self, markup: str, status: int = 200) -> None:
        self.set_status(status)
        self.finish(markup.encode(errors="replace"))  # A path that is not UTF-8 may stand in a message.

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", (None, None))[1]
        why = (error.get_message() if isinstance(error, HTTPError) else None) or self._reason
        self.send(outcome("Refused" if status_code < 500 else "A fault in dapctl", why), status_code)

    def log_exception(
        self, typ: type[BaseException] | None, value: BaseException | None, tb: TracebackType | None
    ) -> None:
        if not isinstance(value, HTTPError):
            self.door.log.write("error", "internal_error", path=self.request.path, reason=repr(value))
        elif value.status_code == 403:
            self.door.log.write("warning", "refused", address=self.request.remote_ip, reason=value.get_message())


class Guarded(Open):
    """For those who have signed in, where there is a password."""

    def prepare(self) -> None:
        super().prepare()
        if self.door.access.has_password and not self.door.sessions.use(self.get_cookie(self.door.cookie, "")):
            self.send(login(self.frame, self.name), 401)
            raise Finish


class Login(Open):
    def get(self) -> None:
        self.redirect("./")

    def post(self) -> None:
        door, origin = self.door, self.request.remote_ip or ""
        try:
            admitted = door.access.admits(self.get_body_argument("password", "", strip=False), origin)
        except TooManyGuesses:
            return self.send(login(self.frame, self.name, "Too many wrong passwords. Wait a minute."), 429)
        if not admitted:
            door.log.write("warning", "wrong_password", address=origin)
            return self.send(login(self.frame, self.name, "That is not the password."), 401)
        # Behind a proxy, only the browser knows that the connection is encrypted.
        secure = self.request.protocol == "https" or self.request.headers.get("Origin", "").startswith("https:")
        self.set_cookie(
            door.cookie, door.sessions.issue(True), expires_days=365, httponly=True, samesite="Lax", secure=secure
        )
        return self.redirect(address(self.name) if self.name else "./", status=303)


class Logout(Open):
    def post(self) -> None:
        self.door.sessions.spend(self.get_cookie(self.door.cookie, ""))
        self.clear_cookie(self.door.cookie)
        self.redirect("./", status=303)


class _Missing(Open):
    def prepare(self) -> None:
        super().prepare()
        raise HTTPError(404, "there is no such page")
