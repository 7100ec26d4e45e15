"""Which LED lit each frame of a Neurophotometrics file that does not say."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.recording import ReadOptions
from rigstream_protocols.formats.sampled import Contents
from rigstream_protocols.formats.stamps import Doubles, grid_of

UNKNOWN = -1
FRAMES_COMPARED, LONGEST_CYCLE = 5000, 4
CLEARLY = 5.0  # how much more alike frames of one LED must be than others, to overrule anyone


def led_in_name(path: Path) -> int | None:
    found = set(re.findall(r"(?<!\d)(405|410|415|465|470|560)(?!\d)", path.stem))
    return int(found.pop()) if len(found) == 1 else None


def leds_in_turn(
    path: Path,
    times: Doubles,
    frames: Doubles | None,
    regions: list[Doubles],
    options: ReadOptions,
    contents: Contents,
) -> NDArray[np.int64]:
    """Dropped frames are counted in, so that no LED slips."""
    order = options.leds
    if cycle := order and _other_cycle(regions, len(order)):
        raise FormatError(
            f"{path}: its brightness repeats every {cycle} frames, so name {cycle} LEDs, "
            f"not {len(order)} (0 is a dark frame)"
        )
    # The 470 in a name may be an animal's number.
    if not order and (led := led_in_name(path)) and not _other_cycle(regions, 1):
        order = (led,)
    if not order:
        contents.metadata["leds_unknown"] = True
        contents.warnings.append(
            "it does not say which LED lit each frame, so they are all mixed; give their order "
            "from the first row on, as in --leds 470,415"
        )
        return np.full(len(times), UNKNOWN)
    if len(times) < 2:
        return np.full(len(times), order[0])
    if frames is None or np.isnan(frames).any():
        grid = grid_of(times, None, str(path))
        skipped = np.repeat(
            grid.run_samples - grid.run_rows, np.diff(grid.run_rows, append=grid.rows)
        )
        frames = np.arange(grid.rows, dtype=np.float64) + skipped
    return np.asarray(np.take(order, (frames - frames[0]).astype(np.int64) % len(order)))


def _other_cycle(regions: list[Doubles], assumed: int) -> int | None:
    """After how many frames the brightness repeats, if it clearly does not after `assumed`."""
    for values in regions:
        some = values[:FRAMES_COMPARED]
        some = some[~np.isnan(some)]
        if len(some) < 5 * max(assumed, LONGEST_CYCLE):
            continue
        unlike = {
            lag: float(np.median(np.abs(some[lag:] - some[:-lag])))
            for lag in (*range(1, LONGEST_CYCLE + 1), assumed)
        }
        for lag in range(2, LONGEST_CYCLE + 1):
            if 0 < CLEARLY * unlike[lag] < min(unlike[assumed], unlike[1]):
                return lag
    return None
