"""The options that every socket gets, and the clock that stamps every message."""

import errno
import socket
import time
from contextlib import AbstractContextManager
from typing import TypeAlias

import zmq

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire import limits

Socket: TypeAlias = zmq.Socket[bytes]
Context: TypeAlias = zmq.Context[Socket]
Lock: TypeAlias = AbstractContextManager[object]

# On Windows, time.monotonic ticks only every 15.6 ms before Python 3.13.
now_ns = time.perf_counter_ns
now = time.perf_counter

MORE = int(zmq.SNDMORE)
NO_WAIT = int(zmq.DONTWAIT)


def _configured(context: Context, kind: int, address: Address) -> Socket:
    # ZeroMQ's own heartbeats stay off: with a full queue they can abort the process.
    sock = context.socket(kind)
    sock.maxmsgsize = limits.FRAME_BYTES
    sock.ipv6 = address.is_ipv6
    sock.tcp_keepalive = 1
    sock.tcp_keepalive_idle = 10
    sock.tcp_keepalive_intvl = 2
    sock.linger = 0
    return sock


def client_socket(kind: int, address: Address, key: Key | None) -> Socket:
    """Make a socket that is ready to be connected."""
    sock = _configured(zmq.Context.instance(), kind, address)
    sock.reconnect_ivl = 50
    sock.connect_timeout = 1500  # after a cut, the system would otherwise back off for minutes
    if key is not None:
        sock.curve_secretkey, sock.curve_publickey = key.secret, key.public
        sock.curve_serverkey = key.rig
    return sock


def server_socket(context: Context, kind: int, address: Address, key: Key | None) -> Socket:
    """Make a socket that is ready to be bound. With a key, the context needs its authenticator."""
    sock = _configured(context, kind, address)
    sock.linger = 500  # long enough for the last heartbeat to leave
    sock.handshake_ivl = 5000
    if key is not None:
        sock.curve_server, sock.curve_secretkey = True, key.secret
        sock.zap_domain = b"rigstream"
    return sock


def bind(sock: Socket, address: Address, port: int) -> None:
    """Bind a socket, or raise an error that names the remedy."""
    try:
        host = address.host if address.is_ipv6 else socket.gethostbyname(address.host)
        sock.bind(f"tcp://{host}:{port}")
    except (zmq.ZMQError, OSError) as error:
        if error.errno in (zmq.EADDRINUSE, errno.EADDRINUSE):
            raise RigstreamError(
                f"port {port} on {address.host} is in use, perhaps by another rig; stop that, "
                f"or choose two free ports with --listen {address.host}:{address.port + 10}"
            ) from error
        raise RigstreamError(
            f"cannot listen on {address.host}:{port} ({error.strerror}); "
            "--listen takes one of this machine's addresses, or 0.0.0.0 for all of them"
        ) from error


def can_listen(address: Address) -> bool:
    """Whether both of a rig's ports are free just now."""
    family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
    try:
        for port in (address.port, address.port + 1):
            socket.create_server((address.bare_host, port), family=family).close()
    except OSError:
        return False
    return True
