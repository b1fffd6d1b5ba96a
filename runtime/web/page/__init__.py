"""The operator page (docs/reference/operator-page.md). static/ holds what the browser runs."""

from loopwright.runtime.web.page.routes import PageRoutes

__all__ = ["PageRoutes"]
