"""Our own certificate, and the folder of the server certificates that the user has accepted."""

import os
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from softsensor.core.display.text import printable
from softsensor.core.errors import InputError
from softsensor.core.files import write_atomic
from softsensor.live.connectors.base import LinkError

# Each renewal has to be accepted on the server by hand, so the certificate lasts as long as a control system.
_VALID_DAYS = 20 * 365
_LONGEST_COMMON_NAME = 64


def ensure_own(certificate: Path, private_key: Path, name: str = "softsensor") -> x509.Certificate:
    """Return the application's certificate, making a self-signed one and its key if there is none."""
    if not certificate.exists():
        if private_key.exists():
            raise InputError(
                f"opcua.certificate: There is no file {certificate}. Restore it, or remove {private_key}."
            )
        host, key = socket.gethostname(), cert_gen.generate_private_key()
        uri = f"urn:{host}:{name}"
        names = [x509.UniformResourceIdentifier(uri), x509.DNSName(host)]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        made = cert_gen.generate_self_signed_app_certificate(
            key, f"{name}@{host}"[:_LONGEST_COMMON_NAME], {"organizationName": name}, names, uses, _VALID_DAYS
        )
        made = _backdated(made, key)
        private_key.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(private_key, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(cert_gen.dump_private_key_as_pem(key))
        write_atomic(
            certificate, made.public_bytes(Encoding.PEM if certificate.suffix == ".pem" else Encoding.DER)
        )
    if not private_key.exists():
        raise InputError(f"opcua.private_key: There is no file {private_key} to go with {certificate}.")
    if (own := _load(certificate)) is None:
        raise InputError(f"opcua.certificate: {certificate} is not a certificate in DER or PEM form.")
    return own


def _backdated(made: x509.Certificate, key: RSAPrivateKey) -> x509.Certificate:
    """Sign a certificate again as valid from yesterday, so that a server whose clock is slow accepts it."""
    start, end = made.not_valid_before_utc - timedelta(days=1), made.not_valid_after_utc
    builder = x509.CertificateBuilder(
        made.issuer, made.subject, key.public_key(), made.serial_number, extensions=list(made.extensions)
    )
    return builder.not_valid_before(start).not_valid_after(end).sign(key, hashes.SHA256())


def read_key(path: Path) -> bytes:
    """Return a private key in DER form, from a file in DER or PEM form with any name."""
    content = path.read_bytes()
    load = (
        serialization.load_pem_private_key if b"-----BEGIN" in content else serialization.load_der_private_key
    )
    try:
        key = load(content, password=None)
    except (ValueError, TypeError):
        raise InputError(
            f"opcua.private_key: {path} is not a key in PEM or DER form without a passphrase."
        ) from None
    return key.private_bytes(Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def application_uri(certificate: x509.Certificate) -> str:
    """Return the URI in a certificate, which servers compare with the one that the client announces."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError("opcua.certificate: It has no application URI among its alternative names.")


def thumbprint(certificate: x509.Certificate) -> str:
    """Return the SHA-1 thumbprint, which is how OPC UA servers show a certificate."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def subject(certificate: x509.Certificate) -> str:
    return printable(certificate.subject.rfc4514_string())


def trusted(folder: Path) -> list[x509.Certificate]:
    """Return the certificates in the folder."""
    files = sorted(path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else []
    return [certificate for certificate in map(_load, files) if certificate is not None]


def is_trusted(certificate: x509.Certificate, folder: Path) -> bool:
    """Say whether this very certificate is in the folder."""
    return certificate in trusted(folder)


def require_trusted(certificate: x509.Certificate, folder: Path) -> None:
    if not is_trusted(certificate, folder):
        raise LinkError(
            f"The server's certificate ({subject(certificate)}, thumbprint {thumbprint(certificate)}) is not "
            "trusted. If the server shows the same thumbprint, accept it with: softsensor live trust FILE"
        )
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise LinkError(
            f"The server's certificate is valid from {start:%Y-%m-%d} to {end:%Y-%m-%d} only. Check this "
            "machine's clock, or renew the certificate and accept it with: softsensor live trust FILE"
        )


def accept(certificate: x509.Certificate, folder: Path) -> Path:
    """Add a certificate to the folder, and return its file."""
    path = folder / f"{thumbprint(certificate)}.der"
    write_atomic(path, certificate.public_bytes(Encoding.DER))
    return path


def _load(path: Path) -> x509.Certificate | None:
    content = path.read_bytes()
    try:
        return (
            x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
        )(content)
    except ValueError:
        return None
