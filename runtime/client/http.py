"""An HTTP client for the routes of a running service."""

import json
import ssl
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

from loopwright.config import InputError, Refusal
from loopwright.config.site.api import Api

if TYPE_CHECKING:
    import httpx  # loaded on first use, as most commands make no request

_BAD_INPUT = (400, 404, 413, 422)
_TOO_MANY_REQUESTS, _RETRY_AFTER = 429, 0.5  # the status, and the seconds before the next try


class ServiceClient:
    """A client of a running service. A failed request raises ``InputError`` or ``Refusal``.

    The token goes to the given address alone: proxies are ignored, and redirects are not followed.

    Parameters
    ----------
    address
        A URL, "host:port" or (host, port).
    token
        An access token of the service.
    timeout
        How long to wait for an answer, in seconds.
    trust
        For https, a file with the service's certificate or its issuer's. By default the system's
        certificate authorities are trusted.
    """

    def __init__(
        self, address: str | tuple[str, int], token: str, timeout: float = 10.0, *, trust: Path | None = None
    ) -> None:
        import httpx

        if not isinstance(address, str):
            host, port = address
            address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token must be one line of ASCII text")
        self.url = address.removesuffix("/") if "://" in address else f"http://{address}"
        scheme, _, self.address = self.url.partition("://")
        if scheme not in ("http", "https"):
            raise InputError(f'"{address}" must begin with http:// or https://')
        self._timeout = timeout
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {token}".strip(), "Content-Type": "application/json"},
            timeout=timeout,
            verify=scheme == "https" and _tls_context(trust),
            trust_env=False,
            limits=httpx.Limits(max_keepalive_connections=0),  # so that there is nothing to close
        )

    @classmethod
    def of(cls, api: Api, token: str, timeout: float = 10.0, *, at: str | None = None) -> Self:
        """Return a client for the service that a site file describes.

        Parameters
        ----------
        api
            The site file's ``[api]`` table.
        token, timeout
            As for the class.
        at
            The address or URL of another instance of that service.
        """
        url = api.local_url if at is None else api.url_at(at)
        return cls(url, token, timeout, trust=api.ca or api.certificate)

    def get(self, path: str) -> Any:
        """GET ``path``. Return the answer's JSON, or its text if it is not JSON."""
        with self._request(path, None) as answer:
            return _content(answer)

    def stream(self, path: str) -> Iterator[str]:
        """GET ``path``, and yield the answer's text in pieces. For an answer too large to hold."""
        with self._request(path, None) as answer:
            yield from answer.iter_text()

    def post(self, path: str, body: object) -> Any:
        """POST ``body`` to ``path`` as JSON. Return the answer, as ``get`` does."""
        try:
            data = json.dumps(body, allow_nan=False).encode()
        except ValueError:
            raise InputError("every number sent to the service must be finite") from None
        with self._request(path, data) as answer:
            return _content(answer)

    def loops(self) -> dict[str, dict[str, Any]]:
        """Return each loop's pv, setpoint, output, mode, target_mode and quality, by the loop's name."""
        loops = self.get("/api/loops")
        if not isinstance(loops, dict):
            raise Refusal(f"the server at {self.address} is not a Loopwright service")
        return loops

    def command(self, loop: str, **changes: float | str) -> Any:
        """Change a loop, and return its status once the change is applied.

        Parameters
        ----------
        loop
            The loop's name, which is that of its pv.
        **changes
            Any of ``setpoint`` and ``output``, in engineering units, and ``mode``: "auto" or "manual".
        """
        return self.post(f"/api/loops/{url_segment(loop)}", changes)

    @contextmanager
    def _request(self, path: str, data: bytes | None) -> "Iterator[httpx.Response]":
        """A rate-limited request has changed nothing, so it is sent again."""
        import httpx

        deadline, url = time.monotonic() + self._timeout, f"{self.url}/{path.removeprefix('/')}"
        try:
            request = self._http.build_request("GET" if data is None else "POST", url, content=data)
            answer = self._http.send(request, stream=True)
            while answer.status_code == _TOO_MANY_REQUESTS and time.monotonic() + _RETRY_AFTER < deadline:
                answer.close()
                time.sleep(_RETRY_AFTER)
                answer = self._http.send(request, stream=True)
            with closing(answer):
                if not answer.is_success:
                    raise self._refusal(answer)
                try:
                    yield answer
                except httpx.RemoteProtocolError:
                    raise Refusal(f"the answer from {self.url} was cut short; see its log") from None
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            raise self._unreachable(error) from None

    def _refusal(self, answer: "httpx.Response") -> Exception:
        content = _content(answer)
        reason = content.get("error") if isinstance(content, dict) else None
        kind = InputError if reason and answer.status_code in _BAD_INPUT else Refusal
        return kind(reason or f"{self.address} answered {answer.status_code} {answer.reason_phrase}")

    def _unreachable(self, error: BaseException) -> Refusal:
        while not isinstance(error, OSError) and (cause := error.__cause__ or error.__context__):
            error = cause
        if isinstance(error, ssl.SSLCertVerificationError):
            return Refusal(
                f"the certificate at {self.address} is not trusted, so nothing was sent: "
                f"{error.verify_message.rstrip('.')}; "
                "set ca under [api] to a file with that certificate or its issuer's certificate"
            )
        reason = getattr(error, "strerror", None) or str(error).rstrip(".")
        return Refusal(f"the service at {self.url} cannot be reached: {reason}; check that it is running")


def url_segment(name: str) -> str:
    """Return a name as part of a URL. Dots are escaped too, or ".." would be taken for a parent path."""
    return quote(name, safe="", errors="replace").replace(".", "%2E")


def _tls_context(trust: Path | None) -> ssl.SSLContext:
    if trust is None:
        return ssl.create_default_context()
    from loopwright.adapters.certificates import read_der_or_pem

    context, data = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), read_der_or_pem(trust)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the service's own certificate will do
    try:
        context.load_verify_locations(
            cadata=data.decode("ascii", "ignore") if b"-----BEGIN" in data else data
        )
    except (ssl.SSLError, ValueError):
        raise InputError(f"{trust}: is not a certificate in DER or PEM form") from None
    return context


def _content(answer: "httpx.Response") -> Any:
    try:
        return json.loads(answer.read())
    except ValueError:
        return answer.text
