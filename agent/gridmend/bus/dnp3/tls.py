"""TLS for `dnp3s://`. The library verifies the outstation's certificate, but not whose it is."""

import ipaddress
import os
import ssl
from collections.abc import Iterator
from typing import Any

import opendnp3

from gridmend.errors import InputError

_FILES = ("GRIDMEND_DNP3_CA_FILE", "GRIDMEND_DNP3_CERT_FILE", "GRIDMEND_DNP3_KEY_FILE")
# The object identifiers and the tags of RFC 5280, in DER.
_COMMON_NAME, _ALTERNATIVE_NAMES = bytes([0x55, 4, 3]), bytes([0x55, 29, 17])
_VERSION, _EXTENSIONS, _DNS_NAME, _IP_ADDRESS = 0xA0, 0xA3, 0x82, 0x87
_SUBJECT = 4  # its place in a certificate, after the serial number, the algorithm, the issuer and the validity


class Tls:
    """For one connection, whose peer must have a certificate for `host`."""

    def __init__(self, host: str) -> None:
        self._host, self.complaint = host, ""
        self.config: Any = opendnp3.TLSConfig(*_checked_files())
        self.config.verifyCallback = self._callback = self._verify  # the library keeps no Python object alive

    def _verify(self, is_trusted: bool, depth: int, _subject: str, certificate: bytes) -> bool:
        if not is_trusted or depth:
            return is_trusted
        try:
            names = names_in(certificate)
        except (ValueError, IndexError):
            names = []
        if is_its_own := any(_covers(name, self._host) for name in names):
            self.complaint = ""
        else:
            self.complaint = (
                f"its certificate is for {', '.join(names)[:200] or 'no name'}, and not for {self._host}. "
                "If that is the right outstation, give its name as tls_name in rtu_options"
            )
        return is_its_own


def names_in(certificate: bytes) -> list[str]:
    """Its host names and addresses. The common name counts only if it has no others, as RFC 6125 says."""
    fields = [field for field in _elements(_contents(_contents(certificate)[0])[0]) if field[0] != _VERSION]
    extensions = [each for tag, body in fields if tag == _EXTENSIONS for each in _contents(_contents(body)[0])]
    names = [
        name.decode("ascii") if tag == _DNS_NAME else str(ipaddress.ip_address(name))
        for identifier, *_, value in map(_contents, extensions)
        if identifier == _ALTERNATIVE_NAMES
        for tag, name in _elements(_contents(value)[0])
        if tag in (_DNS_NAME, _IP_ADDRESS)
    ]
    subject = (_contents(attribute) for part in _contents(fields[_SUBJECT][1]) for attribute in _contents(part))
    return names or [value.decode() for identifier, value in subject if identifier == _COMMON_NAME]


def _covers(name: str, host: str) -> bool:
    """A wildcard stands for the first label of a host name, and for no part of an address."""
    try:
        return name == str(ipaddress.ip_address(host))
    except ValueError:
        return name.lower() in (host.rstrip("."), f"*.{host.rstrip('.').partition('.')[2]}")


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and the content of each element in a row."""
    while der:
        tag, length, start = der[0], der[1], 2
        if length & 0x80:  # the rest of this byte counts the bytes of the length
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        yield tag, der[start : start + length]
        der = der[start + length :]


def _contents(der: bytes) -> list[bytes]:
    return [content for _, content in _elements(der)]


def _checked_files() -> tuple[str, str, str]:
    """Python reads the files first, as the library would not say what is wrong with them."""
    if lacking := [name for name in _FILES if not os.environ.get(name)]:
        raise InputError(f"A dnp3s:// address needs {', '.join(lacking)}.")
    authority, certificate, key = (os.environ[name] for name in _FILES)
    context, culprit = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), f"{_FILES[0]}: cannot use {authority}"
    try:
        context.load_verify_locations(authority)
        culprit = f"{_FILES[1]}: cannot use {certificate} with the key in {key}, which may have no passphrase"
        context.load_cert_chain(certificate, key, password=lambda: "")
    except OSError as error:
        raise InputError(f"{culprit}: {error.strerror}") from None
    return authority, certificate, key
