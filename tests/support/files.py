"""Other programs' files, built here from their published layouts."""

import json

import numpy as np

SCALE = 0.00010122


def ppd_words(counts, bits=None):
    """`bits` maps a word of the frame to its digital line."""
    words = np.asarray(counts, "<u2") << 1
    for column, line in (bits or {}).items():
        words[:, column] |= np.asarray(line, "<u2")
    return words.tobytes()


def write_ppd(path, counts, bits=None, **changes):
    header = {
        "subject_ID": "m1",
        "date_time": "2024-01-02T03:04:05",
        "mode": "2EX_2EM_pulsed",
        "sampling_rate": 130,
        "volts_per_division": [SCALE, SCALE],
        "version": "1.0.2",
    } | changes
    text = json.dumps(header).encode()
    path.write_bytes(len(text).to_bytes(2, "little") + text + ppd_words(counts, bits))
    return path


class OpenEphysFolder:
    def __init__(self, root, old=False):
        self.path, self.old = root / "Record Node 101" / "experiment1" / "recording1", old
        self.structure = {
            "GUI version": "0.5.5" if old else "1.0.1",
            "continuous": [],
            "events": [],
        }
        self.path.mkdir(parents=True)

    def add_stream(self, name, data, numbers=None, rate=30_000.0, channels=None):
        data = np.asarray(data, "<i2")
        folder = self.path / "continuous" / f"Board-100.{name}"
        folder.mkdir(parents=True)
        data.tofile(folder / "continuous.dat")
        self._save_numbers(folder, np.arange(len(data)) if numbers is None else numbers, rate)
        names = channels or [f"CH{n + 1}" for n in range(data.shape[1])]
        self._list(
            "continuous",
            name,
            folder_name=f"{folder.name}/",
            sample_rate=rate,
            num_channels=len(names),
            channels=[{"channel_name": each, "bit_volts": 0.195, "units": ""} for each in names],
        )
        return folder

    def add_ttl(self, stream, edges, source="Board-100", rate=30_000.0):
        """`edges` are (sample, +line or -line)."""
        folder = self.path / "events" / f"{source}.{stream}" / ("TTL_1" if self.old else "TTL")
        folder.mkdir(parents=True)
        self._save_numbers(folder, [sample for sample, _ in edges], rate)
        states = np.array([state for _, state in edges], np.int16)
        np.save(folder / ("channel_states.npy" if self.old else "states.npy"), states)
        name = f"{folder.parent.name}/{folder.name}/"
        self._list(
            "events",
            stream,
            folder_name=name,
            sample_rate=rate,
            source_processor=source.split("-")[0],
        )
        return folder

    def save(self):
        (self.path / "structure.oebin").write_text(json.dumps(self.structure))

    def _list(self, section, stream, **entry):
        self.structure[section].append(entry | ({} if self.old else {"stream_name": stream}))
        self.save()

    def _save_numbers(self, folder, numbers, rate):
        numbers = np.asarray(numbers, np.int64)
        np.save(folder / "timestamps.npy", numbers if self.old else numbers / rate)
        if not self.old:
            np.save(folder / "sample_numbers.npy", numbers)
