"""The colours of every window, figure and report. It imports neither matplotlib nor Qt."""

from typing import NamedTuple

from rigstream_protocols.wire.results import ARTIFACT, NONE, RESPONSIVE, TAGGED, UNDECIDED

# Okabe and Ito's colours, which colour-blind eyes tell apart.
ORANGE, SKY, GREEN, YELLOW = "#E69F00", "#56B4E9", "#009E73", "#F0E442"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
BLACK, DARK_GREY, GREY, LIGHT_GREY = "#1B1F24", "#59616B", "#969EA8", "#BBC0C6"
# For curves on white, in order.
SERIES = (BLUE, ORANGE, GREEN, PURPLE, BLACK, VERMILION, SKY, GREY)

# For badges. White text is legible on all but WARNING.
ALARM, WARNING, GOOD, NEUTRAL = "#B83A00", ORANGE, "#007A5A", DARK_GREY

BAD_SIGNAL = ORANGE  # shades what is flat, saturated or not finite
STIMULUS, TRANSIENT, THRESHOLD = PURPLE, GREEN, VERMILION
EVOKED = RECENT_MEAN = ORANGE


class VerdictStyle(NamedTuple):
    """How a verdict looks. It has a sign too, so that nothing depends on colour alone."""

    sign: str
    colour: str  # of text on white, or behind white text
    bright: str  # of a marker on a dark image


_VERDICTS = {
    TAGGED: VerdictStyle("✔", GOOD, GREEN),
    RESPONSIVE: VerdictStyle("▲", BLUE, SKY),
    ARTIFACT: VerdictStyle("✖", ALARM, VERMILION),
    NONE: VerdictStyle("○", NEUTRAL, GREY),
    UNDECIDED: VerdictStyle("?", NEUTRAL, GREY),
}


def verdict_style(verdict: str) -> VerdictStyle:
    """Return a verdict's sign and colours. An unknown verdict looks like `undecided`."""
    return _VERDICTS.get(verdict, _VERDICTS[UNDECIDED])
