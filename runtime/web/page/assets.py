"""Serves the page's static files, and plotly's script from the installed package."""

import hashlib
from importlib.util import find_spec
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PLOTLY = "plotly.min.js"

# plotly makes style elements of its own. With nothing to load from anywhere else, a style can leak nothing.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
}


class Assets:
    """The files are read once, so that an upgrade on disk cannot change a running service's page."""

    def __init__(self) -> None:
        self._files = {
            path.relative_to(_STATIC).as_posix(): path.read_bytes()
            for path in sorted(_STATIC.rglob("*"))
            if path.suffix in _MEDIA_TYPES
        }
        self.version = hashlib.sha256(b"".join(self._files.values())).hexdigest()[:16]
        self._etag = f'"{self.version}"'
        self._plotly = _find_plotly()

    async def serve(self, request: Request) -> Response:
        name = request.path_params.get("name", "index.html")
        if name == _PLOTLY and self._plotly:
            # It is 5 MB: a thread reads it in small pieces, and the browser keeps it for a month.
            headers = _HEADERS | {"Cache-Control": "max-age=2592000"}
            return FileResponse(self._plotly, headers=headers, media_type=_MEDIA_TYPES[".js"])
        if name not in self._files:
            raise HTTPException(404, "the page has no such file")
        headers = _HEADERS | {"Cache-Control": "no-cache", "ETag": self._etag}
        if request.headers.get("If-None-Match") == self._etag:
            return Response(status_code=304, headers=headers)
        return Response(self._files[name], headers=headers, media_type=_MEDIA_TYPES[Path(name).suffix])


def _find_plotly() -> Path | None:
    """Locate plotly's script without importing plotly, which would waste the service's memory."""
    spec = find_spec("plotly")
    script = Path(spec.origin).parent / "package_data" / _PLOTLY if spec and spec.origin else None
    return script if script and script.is_file() else None
