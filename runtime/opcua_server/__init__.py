"""The optional OPC UA server, through which a SCADA shows the loops (docs/reference/opcua-server.md).

asyncua's server is slow to start and lengthens garbage collection, so it runs in a child process.

    In the service   publishing, server_link
    In the child     server_process, address_space, variables, writes, sessions, logins
    In both          messages
"""

from loopwright.runtime.opcua_server.publishing import publish

__all__ = ["publish"]
