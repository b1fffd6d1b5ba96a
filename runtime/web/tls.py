"""Loads the certificate and the private key for HTTPS."""

import secrets
import ssl
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from loopwright.adapters.certificates import expiry_notice, load_certificate, read_der_or_pem
from loopwright.config import InputError
from loopwright.config.errors import ResourceError
from loopwright.config.site.api import Api

_PEM = serialization.Encoding.PEM


def server_context(api: Api) -> ssl.SSLContext | None:
    """Return the TLS context, or None without a certificate. An InputError names the file at fault."""
    if not (api.certificate and api.private_key):
        return None
    chain, key = load_chain(api.certificate), _load_key(api.private_key)
    if key.public_key() != chain[0].public_key():
        raise InputError(f"{api.private_key}: is not the key of the first certificate in {api.certificate}")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # ssl reads only files of clean PEM. The copy of the key is under a password that is never stored.
    password = secrets.token_hex().encode()
    locked = serialization.BestAvailableEncryption(password)
    try:
        with tempfile.NamedTemporaryFile() as file:
            file.write(key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, locked))
            file.writelines(certificate.public_bytes(_PEM) for certificate in chain)
            file.flush()
            context.load_cert_chain(file.name, password=password)
    except ssl.SSLError as error:
        reason = error.reason or error.strerror
        raise InputError(f"{api.certificate}: cannot be used for TLS: {reason}") from None
    except OSError as error:
        raise ResourceError(
            f"TLS needs a temporary file, which cannot be written: {error.strerror}"
        ) from None
    return context


def tls_warnings(api: Api) -> list[str]:
    """Warn of a certificate's expiry. That stops no loop, but clients will refuse the certificate."""
    notice = api.certificate and expiry_notice(load_certificate(api.certificate))
    return [f"{api.certificate}: the certificate {notice}"] if notice else []


def load_chain(path: Path) -> list[x509.Certificate]:
    """Return the certificate of a DER file, or all those of a PEM file."""
    first, data = load_certificate(path), read_der_or_pem(path)
    try:
        return x509.load_pem_x509_certificates(data) if b"-----BEGIN" in data else [first]
    except (ValueError, x509.InvalidVersion):
        raise InputError(f"{path}: a certificate after the first is damaged") from None


def _load_key(path: Path) -> PrivateKeyTypes:
    data = read_der_or_pem(path)
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        return load(data, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path}: must be a PEM or DER private key that has no passphrase") from None
