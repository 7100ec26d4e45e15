"""Help and hints that commands share. It imports nothing, so that small commands stay quick."""

LEDS_HELP = (
    "For a Neurophotometrics file without LED states: the wavelengths in the order of its first "
    "frames, as in 470,415."
)
QUALITY_HELP = (
    "Leave out flat and saturated signal. Turn it off for a channel that rests at one value "
    "or reaches full scale by design, such as a speed."
)
REFERENCE_HELP = (
    "Spikes: what is subtracted from every channel. "
    "auto is the median of 9 or more electrode channels, and none for fewer."
)


def doubt_about_window(start: float, end: float) -> str | None:
    """A warning for a window that begins after its event, since a minus may be missing."""
    if start <= 0:
        return None
    return f"the window begins {start:g} s after the event; for before it, give {-start:g} {end:g}"
