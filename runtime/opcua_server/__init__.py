"""The optional OPC UA server, through which a SCADA shows the loops. docs/scada.md describes it.

asyncua's server is slow to start and lengthens collections, so it lives in a child process.
In the service: publishing, feed. In the child: child, space, view, writes, sessions, logins.
"""

from loopwright.runtime.opcua_server.publishing import publish

__all__ = ["publish"]
