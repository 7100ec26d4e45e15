"""A running wheel that sends its speed on a serial port, as one byte for each sample."""

import numpy as np
import serial

import rigstream


def wheel(port: str, rate: float = 100):
    with serial.Serial(port, 115200, timeout=0.1) as device:
        yield rigstream.StreamInfo("wheel", rate, [rigstream.Channel("speed", "cm/s")], "uint8")
        while True:
            yield np.frombuffer(device.read(device.in_waiting or 1), np.uint8)
