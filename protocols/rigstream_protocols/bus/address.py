"""A rig's address: HOST[:PORT], with control on PORT and data on PORT + 1."""

import ipaddress
import os
import re
from dataclasses import dataclass

from rigstream_protocols.errors import RigstreamError

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 5750
ADDRESS_VARIABLE = "RIGSTREAM_RIG"
ADDRESS_HELP = (
    f"The rig, as HOST[:PORT]. Default: {ADDRESS_VARIABLE}, or {DEFAULT_HOST}:{DEFAULT_PORT}."
)

_FORM = re.compile(
    r"(?:tcp://)?(\[[0-9a-fA-F:.]+\]|[A-Za-z0-9][A-Za-z0-9_.-]*|\*|)(?::([0-9]{1,6}))?"
)


@dataclass(frozen=True)
class Address:
    """Where a daemon listens."""

    host: str = DEFAULT_HOST
    port: int = DEFAULT_PORT

    @classmethod
    def parse(cls, text: str | None = None) -> "Address":
        """Read the address in `text`, else the one in the environment, else the default."""
        text = (text or os.environ.get(ADDRESS_VARIABLE, "")).strip()
        match = _FORM.fullmatch(text)
        if match is None or match[1].isdigit():
            raise RigstreamError(
                f"'{text}' is not a rig's address; write HOST or HOST:PORT, "
                f"such as {DEFAULT_HOST}:{DEFAULT_PORT}"
            )
        host = {"": DEFAULT_HOST, "localhost": DEFAULT_HOST, "*": "0.0.0.0"}.get(match[1], match[1])
        port = int(match[2] or DEFAULT_PORT)
        if not 1 <= port <= 65534:
            raise RigstreamError(f"port {port} is out of range; choose one from 1 to 65534")
        return cls(host, port)

    @classmethod
    def of_peer(cls, text: str, port: int) -> "Address":
        """Read the address of another program, whose usual port is `port`."""
        if (match := _FORM.fullmatch(text.strip())) is None or match[1].isdigit():
            raise RigstreamError(
                f"'{text}' is no address; write HOST or HOST:PORT, such as {DEFAULT_HOST}:{port}"
            )
        return cls.parse(f"{match[1]}:{match[2] or port}").to_connect()

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def control(self) -> str:
        return f"tcp://{self.host}:{self.port}"

    @property
    def data(self) -> str:
        return f"tcp://{self.host}:{self.port + 1}"

    @property
    def bare_host(self) -> str:
        """The host as plain sockets take it, without the brackets of IPv6."""
        return self.host.strip("[]")

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.bare_host).is_loopback
        except ValueError:
            return False

    def to_connect(self) -> "Address":
        """How this machine reaches a daemon that listens on this address."""
        return Address(
            {"0.0.0.0": DEFAULT_HOST, "[::]": "[::1]"}.get(self.host, self.host), self.port
        )
