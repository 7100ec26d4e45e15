"""Telling boards from other serial devices, and from one another, by what USB says of them."""

import os

import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from rigstream_services.acquisition.sources.board import ports
from support.rig import posix_only


def usb(device, number, location, vid=0xF055, pid=0x9800):
    port = ListPortInfo(device, skip_link_detection=True)
    port.vid, port.pid, port.serial_number, port.location = vid, pid, number, location
    port.description = "Périphérique série USB"
    return port


@pytest.fixture
def plugged(monkeypatch):
    """Opening a port gives its name, so that nothing real is touched."""
    plugged = [usb("COM3", "A1", "1-1"), usb("COM4", "B2", "1-2", pid=0x9802)]
    plugged.append(usb("COM5", "C3", "1-3", 0x2341, 0x0043))
    monkeypatch.setattr(ports.list_ports, "comports", lambda: plugged)
    monkeypatch.setattr(ports, "BoardSerialPort", str)
    return plugged


def test_only_pyboards_are_listed_and_another_device_is_not_opened(plugged):
    assert [port.device for port in ports.list_boards()] == ["COM3", "COM4"]
    with pytest.raises(ports.BoardError, match=r"2341:0043.*COM3 \(serial number A1\), COM4"):
        ports.UsbLocation("COM5")


@pytest.mark.parametrize("name", ["com3", "a1"])
def test_a_board_is_found_again_although_another_has_taken_its_port(plugged, name):
    location = ports.UsbLocation(name)
    assert location.open() == "COM3"
    plugged[:] = [usb("COM3", "B2", "1-1")]
    with pytest.raises(ports.BoardError, match="not plugged in"):
        location.open()
    plugged.append(usb("COM9", "A1", "2-4"))
    assert location.open() == "COM9"


def test_boards_with_one_serial_number_are_told_apart_by_their_sockets(plugged):
    plugged[:] = [usb("COM3", "000000000011", "1-1"), usb("COM4", "000000000011", "1-2")]
    with pytest.raises(ports.BoardError, match="name a port instead"):
        ports.UsbLocation("000000000011")
    location = ports.UsbLocation("COM4")
    plugged[0].device, plugged[1].device = "COM4", "COM3"
    assert location.open() == "COM3"


@posix_only
def test_a_stall_of_this_process_is_not_taken_for_a_pulled_cable(monkeypatch):
    far, near = os.openpty()
    port = ports.BoardSerialPort(os.ttyname(near))
    monkeypatch.setattr(serial.Timeout, "expired", lambda self: True)
    monkeypatch.setattr(ports, "WRITE_SECONDS", 0.01)
    port.write(b"alive")
    assert os.read(far, 10) == b"alive"
    with pytest.raises(OSError):  # but a board that takes nothing is noticed
        port.write(bytes(2**20))
    port.close(), os.close(far), os.close(near)
