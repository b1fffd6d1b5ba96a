"""The HTTP side of the service. docs/http.md describes it."""

from loopwright.runtime.web.app import make_app
from loopwright.runtime.web.listener import HttpListener, bind
from loopwright.runtime.web.serving import check_access, open_listeners

__all__ = ["HttpListener", "bind", "check_access", "make_app", "open_listeners"]
