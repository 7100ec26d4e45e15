"""A shutter on a serial port, which the letter H opens and the letter L closes."""

import serial

import rigstream


class Shutter(rigstream.Output):
    def __init__(self, port: str, baud: int = 9600):
        self.port = serial.Serial(port, baud, exclusive=True)

    def set_level(self, high):
        self.port.write(b"H" if high else b"L")

    def close(self):
        self.port.close()
