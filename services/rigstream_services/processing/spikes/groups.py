"""Which channels, or sorted units, are plotted and judged together."""

from typing import NamedTuple

import numpy as np

from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.processing.channel_lists import parse_channels, parse_groups
from rigstream_services.processing.spans import Integers
from rigstream_services.processing.spikes.detections import Reference, reference_for
from rigstream_services.processing.spikes.settings import SpikeSettings
from rigstream_services.runtime.settings import BadSetting

TITLES = {2: "Stereotrode", 4: "Tetrode"}


class Group(NamedTuple):
    """Channels, or one sorted unit, that share a histogram and a verdict."""

    name: str
    rows: list[int]  # of detections
    channels: list[int]  # from 1


def enabled_columns(info: StreamInfo, settings: SpikeSettings) -> list[int]:
    """Return the electrodes' columns that are not disabled."""
    disabled = set(parse_channels(settings.disabled))
    columns = [column for column in info.main_columns if column not in disabled]
    if not columns:
        raise BadSetting(f"--disabled leaves no channel of '{info.name}'")
    return columns


def reference_of(info: StreamInfo, settings: SpikeSettings) -> Reference:
    """Return the reference that is subtracted. Whoever asks for one in each group gets one."""
    if settings.reference == "auto" and settings.reference_per_group:
        return "median"
    wires = set(info.main_columns) - set(parse_channels(settings.disabled))
    return reference_for(settings.reference, len(wires))


def channel_groups(info: StreamInfo, settings: SpikeSettings) -> list[Group]:
    """Make the groups. A disabled channel keeps its place, so that later tetrodes do not shift."""
    electrodes, size = info.main_columns, settings.group
    wanted = parse_groups(settings.groups)
    if strange := {column for _, columns in wanted for column in columns} - set(electrodes):
        raise BadSetting(
            f"--channel-groups: '{info.name}' has no electrode channel {min(strange) + 1}"
        )
    enabled, groups = set(enabled_columns(info, settings)), []
    wanted = wanted or [
        (None, electrodes[at : at + size]) for at in range(0, len(electrodes), size)
    ]
    for number, (name, columns) in enumerate(wanted, 1):
        wires = len(columns) if settings.groups else size
        usual = f"{TITLES.get(wires, 'Group')} {number}"
        usual = info.channels[columns[0]].name if wires == 1 else usual
        if rows := [column for column in columns if column in enabled]:
            groups.append(Group(name or usual, rows, [row + 1 for row in rows]))
    if not groups:
        raise BadSetting("every channel of --channel-groups is disabled")
    return groups


def group_of_rows(groups: list[Group], rows: int) -> Integers:
    """Return the number of each row's group, or -1 for a row that is in none."""
    numbers = np.full(rows, -1, np.int64)
    for number, group in enumerate(groups):
        numbers[group.rows] = number
    return numbers
