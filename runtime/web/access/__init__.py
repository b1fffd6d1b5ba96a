"""Who may make a request: TLS, tokens, roles and origins."""
