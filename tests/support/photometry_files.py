"""Photometry systems' files, built here from their published layouts."""

import struct
from datetime import UTC, datetime

import h5py
import numpy as np

TDT_START, TDT_TICK = 1_700_000_000.0, 1 / 195312.5


def write_csv(path, columns, above=(), titled=True, separator=",", ending="\n"):
    """`columns` maps titles to cells. A short column ends in blanks, and NaN is blank."""
    texts = [["" if c != c else str(c) for c in np.asarray(v).tolist()] for v in columns.values()]
    count = max(map(len, texts))
    rows = zip(*(cells + [""] * (count - len(cells)) for cells in texts), strict=True)
    lines = [*above, *[separator.join(columns)] * titled]
    body = "".join(separator.join(row) + ending for row in rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(("".join(f"{line}\n" for line in lines) + body).encode())
    return path


def write_guppy(path, times, values, rate):
    return write_csv(path, {"timestamps": times, "data": values, "sampling_rate": [rate]})


def levels(count, pulses):
    """A digital line, high from each first row up to each last."""
    line = np.zeros(count, int)
    for first, last in pulses:
        line[first:last] = 1
    return line


def channel(recording, name):
    """Its times and values, in whichever stream it is."""
    (stream,) = (each for each in recording.streams.values() if name in each.channels)
    return stream.times(), stream.values()[:, stream.channels.index(name)]


class Frames:
    """A camera's frames. A region's value is its LED's wavelength and a little noise."""

    def __init__(self, count=120, order=(470, 415), start=5000.0, of_day=36_000_000.0, dark=True):
        self.numbers = np.arange(count)
        self.times = start + self.numbers / 40
        self.leds = np.array([0] * dark + [*np.resize(order, count - dark)])
        self.states = np.array([{0: 7, 415: 1, 470: 2, 560: 4}[led] for led in self.leds])
        self.computer = (of_day + 25.0 * self.numbers) % 86_400_000
        self.green = self.leds + np.random.default_rng(1).uniform(0.1, 0.9, count)
        self.red = self.green + 1000

    def only(self, rows):
        kept = Frames()
        vars(kept).update({key: values[rows] for key, values in vars(self).items()})
        return kept

    def without(self, *rows):
        return self.only(~np.isin(self.numbers, rows))

    def write(self, path, driver="0.6", inputs=0):
        """`inputs` is the level of Input0."""
        line, quiet = inputs + 0 * self.numbers, 0 * self.numbers
        first = {"FrameCounter": self.numbers, "Timestamp": self.times}
        regions = {"Region0G": self.green, "Region1R": self.red}
        apart = dict.fromkeys(("Stimulation", "Output0", "Output1", "Input0", "Input1"), quiet)
        columns = {
            "0.4": first | {"Flags": self.states % 7 + 16 + 512 * line} | regions,
            "0.5.0": first | {"LedState": self.states + 512 * line} | regions,
            "0.5.5": first | {"LedState": self.states} | apart | {"Input0": line} | regions,
            "0.6": {"FrameCounter": self.numbers, "SystemTimestamp": self.times}
            | {"LedState": self.states, "ComputerTimestamp": self.computer}
            | {"G0": self.green, "R1": self.red},
            "stateless": first | regions,
        }
        return write_csv(path, columns[driver])

    def write_headerless(self, path, camera=True):
        cycles = 1_000_000 + 200 * self.numbers  # 8,000 to a second, which wrap at 128
        packed = {"camera": (cycles // 8000 % 128 << 25) + (cycles % 8000 << 12)} if camera else {}
        columns = {"ms": self.computer} | packed | {"green": self.green, "red": self.red}
        return write_csv(path, columns, titled=False, separator=" ", ending=" \r\n")


def write_hdf5(path, datasets, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        for place, values in datasets.items():
            file[place] = values
    return path


def write_doric_v1(path, times, channels):
    datasets = {f"Traces/Console/{name}/{name}": values for name, values in channels.items()}
    return write_hdf5(path, datasets | {"Traces/Console/Time(s)/Console_time(s)": times})


def write_doric_v6(path, groups):
    """`groups` maps a place such as "Series0001/DigitalIO" to its datasets, with their Time."""
    datasets = {
        f"DataAcquisition/FPConsole/Signals/{group}/{name}": values
        for group, members in groups.items()
        for name, values in members.items()
    }
    settings = {"Configurations/FPConsole/Time": [0.0, 1.0], "Configurations/FPConsole/On": [1, 1]}
    return write_hdf5(path, datasets | settings, Created="Tue Mar 05 14:30:00 2024")


def write_nwb(path, series=(), events=None, trials=()):
    """`series` are TimeSeries' arguments, and `events` maps names to rows."""
    import pynwb

    file = pynwb.NWBFile("a test", "id", datetime(2024, 3, 5, tzinfo=UTC))
    for fields in series:
        file.add_acquisition(pynwb.TimeSeries(**{"unit": "volts"} | fields))
    for name, rows in (events or {}).items():
        table = pynwb.event.EventsTable(name=name, description=name)
        for column in rows[0].keys() - {"timestamp", "duration"}:
            table.add_column(column, column)
        for row in rows:
            table.add_row(**row)
        file.add_events_table(table)
    for start, stop in trials:
        file.add_trial(start, stop)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


class TdtBlock:
    """An index of 40-byte records in order of time, and the samples that they point to."""

    FORMATS = ("float32", "int32", "int16", "int8", "float64")

    def __init__(self, folder, name="block"):
        folder.mkdir(exist_ok=True)
        self.folder, self.index, self._entries = folder, folder / f"{name}.tsq", []

    def add_stream(self, name, data, rate, piece=32, lost=(), kind=0x8101):
        """`data` is samples x channels, and `lost` are the numbers of pieces never stored."""
        data = data.reshape(len(data), -1)
        for at in range(0, len(data), piece):
            for column in range(data.shape[1]) if at // piece not in lost else ():
                raw = data[at : at + piece, column].tobytes()
                code = self.FORMATS.index(data.dtype.name)
                self._entries.append((at / rate, kind, name, column + 1, raw, code, rate))
        return self

    def add_sev(self, name, data, decimation, hour=0):
        """At 24414.0625 Hz over `decimation`, in a file for each channel."""
        self.add_stream(name, data[:64], 24414.0625 / decimation, kind=0x8111)
        for number, values in enumerate(data.T, 1):
            about = number, data.shape[1], 4, 0, 0, decimation, 2
            header = struct.pack("<Q3sB4s4HBBH12x", 0, b"SEV", 3, name.encode(), *about)
            stem = f"block_{name}_Ch{number}" + f"-{hour}h" * bool(hour)
            (self.folder / f"{stem}.sev").write_bytes(header + values.tobytes())
        return self

    def add_scalar(self, name, seconds, value):
        self._entries.append((seconds, 0x201, name, 1, float(value), 4, 0))
        return self

    def add_epoc(self, name, onsets, values, offsets=()):
        buddy = int.from_bytes(name.encode(), "little")
        for at, value in zip(onsets, values, strict=True):
            self._entries.append((at, 0x101, name, 0, float(value), 4, 0))
        self._entries += [(at, 0x102, name[:3] + "\\", buddy, 0.0, 4, 0) for at in offsets]
        return self

    def save(self):
        def marker(code, seconds):
            return struct.pack("<3iId16x", 10, 0x8801, code, 0, TDT_START + seconds)

        samples, records = bytearray(), [bytes(40), marker(1, 0)]
        entries = sorted(self._entries, key=lambda entry: entry[0])
        for seconds, kind, name, number, held, code, rate in entries:
            is_stream = isinstance(held, bytes)
            size = 10 + len(held) // 4 if is_stream else 10
            place = struct.pack("<q", len(samples)) if is_stream else struct.pack("<d", held)
            fields = size, kind, name.encode(), number, TDT_START + seconds, place, code, rate
            records.append(struct.pack("<2i4sId8sif", *fields))
            samples += held if is_stream else b""
        self.index.write_bytes(b"".join([*records, marker(2, entries[-1][0] + 1)]))
        self.index.with_suffix(".tev").write_bytes(samples)
        return self.folder
