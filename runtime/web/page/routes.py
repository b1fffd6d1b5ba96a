"""The routes that only the operator page uses. They change with it, and are not for scripts."""

import base64
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from pydantic import Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.config import InputError, Tuning, load_tuning
from loopwright.config.schema import Name, Table
from loopwright.runtime.threads import in_background
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.page.assets import Assets
from loopwright.runtime.web.page.feed import PageFeed
from loopwright.runtime.web.requests import json_body

_MAX_UPLOAD_BYTES = 2**21  # bytes of the request; 1,000 loops take a tenth of it


class _Upload(Table):
    """A tuning file chosen in the browser. It is parsed by the same code as one on disk."""

    name: Annotated[Name, Field(max_length=255, description="the file's name")]
    content: str = Field(description="the file's bytes, in base64")

    def tuning(self) -> Tuning:
        try:
            data = base64.b64decode(self.content, validate=True)
        except ValueError:
            raise InputError("request: content must be base64") from None
        try:
            with TemporaryDirectory() as folder:
                (path := Path(folder, "tuning.toml")).write_bytes(data)
                return load_tuning(path)
        except OSError as error:
            raise InputError(f"{self.name}: cannot be saved to a temporary file: {error.strerror}") from None
        except InputError as error:
            raise InputError(str(error).replace(str(path), self.name)) from None


_assets = cache(Assets)  # one for all addresses and tokens


class PageRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        assets = _assets()
        self._feed = PageFeed(runtimes, assets.version)
        self.routes = [
            Route("/api/page/feed", self.feed),
            Route("/api/page/read-tuning", self.read_tuning, methods=["POST"]),
            Route("/", assets.serve),
            Route("/page/{name:path}", assets.serve),
        ]

    async def feed(self, request: Request) -> Response:
        body = await self._feed.poll(request.query_params)
        return Response(body, media_type="application/json")

    async def read_tuning(self, request: Request) -> Response:
        """Convert an uploaded tuning file to JSON. Nothing is applied."""
        upload = _Upload.parse(await json_body(request, _MAX_UPLOAD_BYTES), "request")
        return JSONResponse({"tuning": await in_background(lambda: upload.tuning().to_dict())})
