"""A finished recording's extracellular streams, in Open Ephys's layout as well, by hard links."""

import logging
import os
import shutil
from functools import partial
from pathlib import Path

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.model.stream import Segment
from rigstream_protocols.formats.native import layout
from rigstream_protocols.formats.native.reader import read_folder
from rigstream_protocols.formats.native.schema import StreamEntry
from rigstream_protocols.formats.open_ephys.writer import node_folder, write_node

log = logging.getLogger(__name__)

SPARE_BYTES = 2**26


def has_view(entry: StreamEntry) -> bool:
    """Say whether Open Ephys's layout can show a stream's samples as they are stored."""
    return (entry["kind"], entry["dtype"]) == ("extracellular", "int16")


def add_view(folder: Path) -> None:
    """Add Open Ephys's layout. A failure is logged, and leaves the recording as it was."""
    nodes: list[Path] = []
    try:
        streams = read_folder(folder).streams
        for entry in filter(has_view, layout.read_description(folder)[0]["streams"]):
            if not (stream := streams[entry["name"]]).segments:
                continue
            if shutil.disk_usage(folder).free < 8 * len(stream) + SPARE_BYTES:
                raise RigstreamError("the disk is nearly full")
            nodes.append(node_folder(folder, len(nodes)))
            link = partial(_link, layout.stream_folder(folder, entry))
            write_node(nodes[-1], stream, stream.info.scales, link, seconds=False)
    except (OSError, RigstreamError) as error:
        for node in nodes:
            shutil.rmtree(node, ignore_errors=True)
        log.warning(
            "%s is whole, but was not laid out for Open Ephys's readers (%s); "
            "`rigstream export --to openephys` makes a copy that is",
            folder,
            getattr(error, "strerror", None) or error,
        )


def _link(place: Path, segment: Segment, path: Path) -> None:
    original = layout.segment_path(place, segment.start)
    try:
        path.hardlink_to(original)
    except OSError:  # some network drives have only the other kind
        path.symlink_to(os.path.relpath(original, path.parent))
