"""The HTTP routes of a running service, from Python. It needs only the standard library."""

import codecs
import json
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException, IncompleteRead
from pathlib import Path
from typing import Any, Self
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import HTTPRedirectHandler, HTTPSHandler, ProxyHandler, Request, build_opener

from loopwright.config import InputError, Refusal
from loopwright.config.files import read_text
from loopwright.config.site.api import Api

_BAD_INPUT = (400, 404, 413, 422)
_TOO_FAST, _PAUSE = 429, 0.5  # the status, and the seconds before the next try


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        return None


class ServiceClient:
    """`address` is a URL, "host:port" or (host, port). A failure raises InputError or Refusal.

    The token goes to that address alone: proxies are ignored, and redirects are not followed. Over https, the
    certificate must be in the file `trust` or issued by one that is; without `trust`, the system decides.
    """

    def __init__(
        self, address: str | tuple[str, int], token: str, timeout: float = 10.0, *, trust: Path | None = None
    ) -> None:
        if not isinstance(address, str):
            host, port = address
            address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token must be one line of ASCII text")
        self.url = address.removesuffix("/") if "://" in address else f"http://{address}"
        scheme, _, self.address = self.url.partition("://")
        if scheme not in ("http", "https"):
            raise InputError(f'"{address}" must begin with http:// or https://')
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._timeout = timeout
        tls = [HTTPSHandler(context=_verifying(trust))] if scheme == "https" else []
        self._opener = build_opener(ProxyHandler({}), _NoRedirects, *tls)

    @classmethod
    def of(cls, api: Api, token: str, timeout: float = 10.0, *, at: str | None = None) -> Self:
        """For a site file's [api]. `at` is the address or the URL of another instance."""
        url = api.local_url if at is None else api.url_at(at)
        return cls(url, token, timeout, trust=api.ca or api.certificate)

    def get(self, path: str) -> Any:
        """The answer's JSON, or its text if it is something else."""
        return self._ask(path, None)

    def stream(self, path: str) -> Iterator[str]:
        """The answer's text in pieces, for one that is too large to hold."""
        with self._answer(path, None) as answer:
            yield from codecs.iterdecode(iter(lambda: answer.read(2**16), b""), "utf-8")

    def post(self, path: str, body: object) -> Any:
        try:
            data = json.dumps(body, allow_nan=False).encode()
        except ValueError:
            raise InputError("every number sent to the service must be finite") from None
        return self._ask(path, data)

    def loops(self) -> dict[str, dict[str, Any]]:
        """Each loop's pv, setpoint, output, mode, target_mode and quality."""
        loops = self.get("/api/loops")
        if not isinstance(loops, dict):
            raise Refusal(f"what answers at {self.address} is not a Loopwright service")
        return loops

    def command(self, loop: str, **changes: float | str) -> Any:
        """Change any of a loop's `setpoint`, `mode` and `output`. Returns once that is applied."""
        return self.post(f"/api/loops/{quote(loop, safe='')}", changes)

    def _ask(self, path: str, data: bytes | None) -> Any:
        with self._answer(path, data) as answer:
            return _content(answer.read())

    @contextmanager
    def _answer(self, path: str, data: bytes | None) -> Iterator[Any]:
        """A command that came too fast has changed nothing, so it is sent again."""
        request = Request(f"{self.url}/{path.removeprefix('/')}", data, self._headers)
        deadline = time.monotonic() + self._timeout
        try:
            answer = self._open(request)
            while answer.status == _TOO_FAST and time.monotonic() + _PAUSE < deadline:
                answer.close()
                time.sleep(_PAUSE)
                answer = self._open(request)
            with answer:
                if answer.status >= 300:
                    raise self._refusal(answer)
                yield answer
        except (OSError, HTTPException) as error:
            raise self._unreachable(getattr(error, "reason", error)) from None

    def _open(self, request: Request) -> Any:
        try:
            return self._opener.open(request, timeout=self._timeout)
        except HTTPError as answer:
            return answer

    def _refusal(self, answer: Any) -> Exception:
        content = _content(answer.read())
        reason = content.get("error") if isinstance(content, dict) else None
        kind = InputError if reason and answer.status in _BAD_INPUT else Refusal
        return kind(reason or f"{self.address} answered {answer.status} {answer.reason}")

    def _unreachable(self, cause: object) -> Refusal:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return Refusal(
                f"the certificate at {self.address} is not trusted, so nothing was sent: "
                f"{cause.verify_message.rstrip('.')}; see ca under [api]"
            )
        reason = getattr(cause, "strerror", None) or cause
        if isinstance(cause, IncompleteRead):
            reason = "it broke off its answer; see its log"
        if isinstance(cause, ssl.SSLError | ConnectionResetError):
            reason = f"{reason} (asked as {self.url})"
        return Refusal(f"the service at {self.address} cannot be reached: {reason}")


def _verifying(trust: Path | None) -> ssl.SSLContext:
    if trust is None:
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the service's own certificate will do
    certificates = _certificates(trust)
    try:
        context.load_verify_locations(cadata=certificates)
    except (ssl.SSLError, ValueError):
        raise InputError(f"{trust}: is not a certificate in DER or PEM form") from None
    return context


def _certificates(path: Path) -> str | bytes:
    """PEM as clean text, however it was saved; DER as it is."""
    try:
        with path.open("rb") as file:
            data = file.read(2**20)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if b"-----BEGIN" not in data.replace(b"\0", b""):
        return data
    return "".join(
        f"{word}\n" for line in read_text(path).split("\n") if (word := line.strip()) and word.isascii()
    )


def _content(data: bytes) -> Any:
    try:
        return json.loads(data)
    except ValueError:
        return data.decode(errors="replace")
