"""Help that several commands share. It imports nothing, so that small commands stay quick."""

LEDS_HELP = (
    "For a Neurophotometrics file without LED states: the wavelengths in the order of its first "
    "frames, as in 470,415."
)
