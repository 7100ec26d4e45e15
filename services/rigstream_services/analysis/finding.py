"""Which recordings lie below a folder, and which files each is made of."""

import hashlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import folders, hdf5, open_ephys, tdt
from rigstream_protocols.formats.native import layout
from rigstream_protocols.formats.tables import signal_table
from rigstream_protocols.formats.tables.cells import TABLE_SUFFIXES
from rigstream_protocols.names import unused
from rigstream_services.analysis.settings import Method

DEEPEST = 6
MARK = ".rigstream-results"  # in a folder of results: the files that are ours
_DESCRIPTIONS = (*layout.DESCRIPTIONS, open_ephys.STRUCTURE)
_DATA_SUFFIXES = (*TABLE_SUFFIXES, *hdf5.SUFFIXES, *tdt.SUFFIXES, ".ppd")


def is_results(folder: Path) -> bool:
    """Whether an analysis has written its results in this folder."""
    return (folder / MARK).exists()


def recordings_in(path: Path, depth: int = 0) -> list[Path]:
    """Find the recordings at or below a path."""
    # A folder that holds one recording stands for it, so that its tables of events come along.
    if not path.is_dir() or any((path / name).exists() for name in _DESCRIPTIONS):
        return [path]
    try:
        contents = folders.files_in(path)
        below = [
            each
            for each in sorted(path.iterdir())
            if each.is_dir() and not each.name.startswith(".")
        ]
    except (OSError, FormatError):
        return [path]  # reading it will say why
    deeper = [
        found
        for folder in below
        if depth < DEEPEST and not is_results(folder)
        for found in recordings_in(folder, depth + 1)
    ]
    parts = [*contents.whole, *contents.channels]
    is_plain = all(part.load is signal_table.load for part in contents.whole) and len(parts) == 1
    if not parts or (deeper and is_plain):
        return deeper
    return ([part.path for part in contents.whole] if len(contents.whole) > 1 else [path]) + deeper


def tables_named_after(recording: Path) -> list[Path]:
    """Find a recording's tables of events in a shared folder: m1_events.csv belongs to m1.ppd."""
    contents, mine = folders.files_in(recording.parent), []
    for table in contents.events:
        owners = [
            part.path
            for part in contents.whole
            if table.stem.startswith(part.path.stem)
            and not table.stem[len(part.path.stem) :][:1].isalnum()
        ]
        if max(owners, key=lambda path: len(path.stem), default=None) == recording:
            mine.append(table)
    return mine


def input_files(paths: Iterable[Path], method: Method) -> dict[str, Path]:
    """List every file that an analysis reads, by names that stay the same if it is moved."""
    extra = [*method.events, *filter(None, [method.align])]
    extra += [path for name in method.covariate if (path := Path(name).expanduser()).is_file()]
    found: dict[str, Path] = {}
    for path in [*paths, *extra]:
        for file in sorted(_files_of(path)):
            name = file.relative_to(path).as_posix() if path.is_dir() else file.name
            found[unused(name, found, " #")] = file
    return found


def _files_of(path: Path) -> Iterator[Path]:
    if path.name in _DESCRIPTIONS or tdt.recognises(path):
        path = path.parent
    if any((path / name).exists() for name in _DESCRIPTIONS):
        inner = (
            each for each in path.rglob("*") if each.is_file() and not each.name.startswith(".")
        )
        yield from (each for each in inner if not any(map(is_results, each.parents[:3])))
        return
    files = (
        [each for each in path.iterdir() if each.suffix.lower() in _DATA_SUFFIXES]
        if path.is_dir()
        else [path]
    )
    files = list({*files, *folders.plugin_files(path)})
    for file in files:
        if file.is_file() and not file.name.startswith((".", "~$")):
            yield file
            if file.suffix.lower() == ".csv" and file.with_suffix(".json").is_file():
                yield file.with_suffix(".json")


def checksums(files: dict[str, Path]) -> dict[str, str]:
    """Work out each file's SHA-256."""

    def checksum(path: Path) -> str:
        with path.open("rb") as file:
            return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(files, pool.map(checksum, files.values()), strict=True))
