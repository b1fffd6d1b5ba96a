"""The service's HTTP API and operator page. docs/reference/http.md lists the routes.

An operator's command passes through `listener` (the connection), `access` (origin, token and role),
`rate_limits`, `app` (routing) and `routes.loops`, which parses it with `requests` and gives it to the unit's
`CommandHandler`.
"""

from loopwright.runtime.web.app import make_app
from loopwright.runtime.web.listener import HttpListener, bind
from loopwright.runtime.web.serving import check_access, open_listeners

__all__ = ["HttpListener", "bind", "check_access", "make_app", "open_listeners"]
