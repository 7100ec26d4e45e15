"""A loopback address whose two ports are free."""

import random

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.sockets import can_listen


def free_address():
    # Below the range from which the system picks the ports of outgoing connections.
    while not can_listen(
        address := Address("127.0.0.1", random.SystemRandom().randrange(20_000, 32_000, 2))
    ):
        pass
    return address
