"""The routes that only the page uses. They change with it, and are not for scripts."""

from collections.abc import Mapping
from functools import cache

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from loopwright.runtime.threads import in_background
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.page.assets import Assets
from loopwright.runtime.web.page.feed import PageFeed
from loopwright.runtime.web.page.upload import LONGEST_UPLOAD, Upload
from loopwright.runtime.web.requests import json_body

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
        body = await self._feed.news(request.query_params)
        return Response(body, media_type="application/json")

    async def read_tuning(self, request: Request) -> Response:
        """A tuning file as JSON. It changes nothing."""
        upload = Upload.parse(await json_body(request, LONGEST_UPLOAD), "request")
        return JSONResponse({"tuning": await in_background(lambda: upload.tuning().to_dict())})
