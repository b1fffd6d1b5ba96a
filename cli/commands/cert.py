import re
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from loopwright.cli.commands.browse import DeviceOption, ServerArgument
from loopwright.cli.display.output import print_json, print_warning
from loopwright.cli.options.common import JsonFlag
from loopwright.config import InputError, OpcUaSettings, Refusal
from loopwright.config.files import write_atomically
from loopwright.config.site.api import host_of
from loopwright.config.site.protocols import find_server

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

app = typer.Typer(
    help="Make certificates for OPC UA and HTTPS; show and trust a server's.", no_args_is_help=True
)

ForceFlag = Annotated[bool, typer.Option("--force", help="Replace existing files.")]
HostOption = Annotated[
    list[str] | None, typer.Option(help="A name or an address that callers use. Repeatable.")
]


@app.command()
def make(
    folder: Annotated[Path, typer.Argument(help="Where client.der and client.key go.")] = Path("pki"),
    days: Annotated[int, typer.Option(min=1, max=36_500, help="Days of validity.")] = 1826,
    uri: Annotated[
        str | None, typer.Option(help="The application URI. Default: urn:HOST:loopwright.")
    ] = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
    host: HostOption = None,
) -> None:
    """Make a self-signed OPC UA certificate and its private key."""
    from loopwright.adapters import certificates

    if uri is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9+.-]*:[!-~]{1,250}", uri):
        raise InputError('--uri must be in ASCII, without spaces, like "urn:plant:loopwright"')
    hosts = _checked_hosts(host)
    files = {"certificate": folder / "client.der", "private_key": folder / "client.key"}
    _make_room(folder, files, force)
    certificate, key = certificates.make_certificate(days, uri, hosts)
    write_atomically(files["private_key"], certificates.key_bytes(key), private=True)
    write_atomically(files["certificate"], certificates.der(certificate))
    _report(certificate, as_json, files)


@app.command()
def https(
    folder: Annotated[Path, typer.Argument(help="Where https.pem and https.key go.")] = Path("pki"),
    host: HostOption = None,
    days: Annotated[int, typer.Option(min=1, max=36_500, help="Days of validity.")] = 820,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a self-signed certificate and key for the page and ctl. It also covers this machine's name."""
    from loopwright.adapters.certificates import certificate_bytes, key_bytes, make_https_certificate

    hosts = [*_checked_hosts(host), host_of(socket.gethostname()), "localhost", "127.0.0.1", "::1"]
    files = {"certificate": folder / "https.pem", "private_key": folder / "https.key"}
    _make_room(folder, files, force)
    certificate, key = make_https_certificate(list(dict.fromkeys(filter(None, hosts))), days)
    write_atomically(files["private_key"], key_bytes(key), private=True)
    write_atomically(files["certificate"], certificate_bytes(certificate, files["certificate"]))
    _report(certificate, as_json, files)


@app.command()
def show(
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A certificate file, an opc.tcp:// endpoint or a site file."),
    ],
    device: DeviceOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a certificate file, or the certificate that a server presents."""
    from loopwright.adapters.certificates import load_certificate

    on_server = "://" in source or source.lower().endswith(".toml") or device is not None
    _report(_fetch(find_server(source, device)) if on_server else load_certificate(Path(source)), as_json)


@app.command()
def trust(
    server: ServerArgument,
    device: DeviceOption = None,
    fingerprint: Annotated[
        str | None, typer.Option(metavar="HEX", help="The SHA-256 or SHA-1 that the server's own tool shows.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Where to save it. Default: the device's server_certificate or trust_dir.",
        ),
    ] = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Save a server's certificate, once its fingerprint is confirmed."""
    from loopwright.adapters import certificates

    settings = find_server(server, device)
    if not (output or settings.server_certificate or settings.trust_dir):
        raise InputError("give -o FILE, or a site file whose device has server_certificate or trust_dir")
    expected = None if fingerprint is None else re.sub(r"[\s:-]", "", fingerprint).lower()
    if expected is not None and not re.fullmatch(r"[0-9a-f]{40}|[0-9a-f]{64}", expected):
        raise InputError("--fingerprint must be 64 hexadecimal digits (SHA-256), or 40 (SHA-1)")
    certificate = _fetch(settings)
    actual = certificates.fingerprint(certificate)
    if expected is None:
        _confirm(certificate, actual, as_json)
    elif expected not in (actual, certificates.thumbprint(certificate)):
        raise Refusal(f"--fingerprint does not match the server's SHA-256, {actual}; nothing was saved")
    path = output or settings.server_certificate or Path(settings.trust_dir or "", f"{actual[:16]}.der")
    _make_folder(path.parent)
    if path.exists() and not force and certificates.load_certificate(path) != certificate:
        raise InputError(f"{path} holds another certificate; give --force to replace it")
    write_atomically(path, certificates.certificate_bytes(certificate, path))
    _report(certificate, as_json, {"saved": path})


def _checked_hosts(texts: list[str] | None) -> list[str]:
    given = {text: host_of(text) or host_of(f"[{text}]") for text in texts or ()}
    if wrong := [text for text, name in given.items() if name is None]:
        raise InputError(f'--host "{wrong[0]}" must be a host name in ASCII, or an IP address')
    return list(filter(None, given.values()))


def _fetch(settings: OpcUaSettings) -> "Certificate":
    import asyncio

    from loopwright.adapters.opcua.browse import server_certificate

    return asyncio.run(server_certificate(settings))


def _confirm(certificate: "Certificate", fingerprint: str, as_json: bool) -> None:
    if as_json or not sys.stdin.isatty():
        raise InputError(
            f"the server's certificate has the SHA-256 fingerprint {fingerprint}; "
            "if the server's own tool shows the same, run again with --fingerprint and that value"
        )
    _report(certificate, as_json)
    if not typer.confirm("Does the server's own tool show this fingerprint?"):
        raise Refusal("nothing was saved")


def _make_room(folder: Path, files: dict[str, Path], force: bool) -> None:
    _make_folder(folder)
    if not force and (taken := next((file for file in files.values() if file.exists()), None)):
        raise InputError(f"{taken} exists, and others may trust it; give --force to replace it")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None


def _report(certificate: "Certificate", as_json: bool, files: dict[str, Path] | None = None) -> None:
    from loopwright.adapters.certificates import describe, expiry_notice
    from loopwright.cli.display.tables import print_columns

    facts = describe(certificate) | {role: str(path) for role, path in (files or {}).items()}
    notice = expiry_notice(certificate)
    warnings = [f"the certificate {notice}"] if notice else []
    if as_json:
        print_json({**facts, "warnings": warnings})
        return
    print_columns(facts.items())
    for warning in warnings:
        print_warning(warning)
