"""Certificates of servers and of the authorities that issue and revoke them."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from loopwright.adapters import certificates

NOW = datetime.now(UTC)


class Party:
    def __init__(
        self, name, issuer=None, *, host="127.0.0.1", days=400, authority=False, application=True, key=None
    ):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name.from_rfc4514_string(f"CN={name}")
        issuer = issuer or self
        builder = x509.CertificateBuilder(
            issuer.name, self.name, self.key.public_key(), x509.random_serial_number()
        )
        builder = builder.not_valid_before(NOW - timedelta(days=9)).not_valid_after(
            NOW + timedelta(days=days)
        )
        builder = builder.add_extension(x509.BasicConstraints(authority, None), critical=True)
        if application:
            names = [
                x509.UniformResourceIdentifier(f"urn:{name}"),
                x509.IPAddress(ipaddress.ip_address(host)),
            ]
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        self.certificate = builder.sign(issuer.key, hashes.SHA256())

    def revoke(self, other, path):
        entry = x509.RevokedCertificateBuilder(other.certificate.serial_number, NOW).build()
        revocations = x509.CertificateRevocationListBuilder(self.name, NOW, NOW, [], [entry])
        path.write_bytes(revocations.sign(self.key, hashes.SHA256()).public_bytes(serialization.Encoding.DER))

    def save(self, path):
        path.write_bytes(certificates.certificate_bytes(self.certificate, path))
        return path
