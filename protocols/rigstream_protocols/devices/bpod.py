"""Telling the ports of a Bpod state machine apart, without writing to them."""

# The main port sends this ten times a second until a program connects, and the app port once
# each time that Bpod's software looks for it.
BEACON = 222
BEACON_SECONDS = 0.35  # long enough to hear it more than once
USUAL_CODES = 15  # on the app port, the state machine ignores bytes from this one up
APP_PORT_NEEDS = "state machine r2 or later, with firmware 23 or later"

# By USB vendor and product.
_WITHOUT_APP_PORT = {(0x2341, 0x003E), (0x16C0, 0x0483)}  # an Arduino Due; a Teensy with one port
_WITH_APP_PORT = {(0x16C0, 0x048B), (0x16C0, 0x048C)}  # a Teensy with two ports, or three


def is_beacon(heard: bytes) -> bool:
    """Whether what a port sent within BEACON_SECONDS shows it to be the main port."""
    return len(heard) > 1 and heard.count(BEACON) == len(heard)


def lacks_app_port(vendor: int | None, product: int | None) -> bool:
    return (vendor, product) in _WITHOUT_APP_PORT


def is_main_port(vendor: int | None, product: int | None, location: str | None) -> bool:
    """Whether this is the first USB interface of a state machine that has several."""
    _, colon, interface = (location or "").rpartition(":")
    return (vendor, product) in _WITH_APP_PORT and bool(colon) and interface.endswith(".0")
