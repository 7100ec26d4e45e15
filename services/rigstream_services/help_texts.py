"""Help and hints that commands share. It imports nothing, so that small commands stay quick."""

LEDS_HELP = (
    "For a Neurophotometrics file without LED states: the wavelengths in the order of its first "
    "frames, as in 470,415."
)


def doubt_about_window(start: float, end: float) -> str | None:
    if start <= 0:
        return None
    return f"the window begins {start:g} s after the event; for before it, give {-start:g} {end:g}"
