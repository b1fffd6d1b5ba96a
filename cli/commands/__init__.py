"""One module a command, named after it. Each has a function `command`, or a Typer `app` of several."""
