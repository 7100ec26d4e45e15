import struct
from binascii import crc_hqx

from rigstream_protocols.devices.board_packets import PacketReader


def last_packet(confirmed, notes):
    body = struct.pack("<IBBBB", 100, 1, 0x80, confirmed, notes) + bytes(8 * notes)
    head = bytes([0xA5, 0x5A, len(body), len(body) ^ 0xFF])
    return head + body + struct.pack("<HB", crc_hqx(body, 0xFFFF), 0x96)


def test_a_board_has_not_finished_while_notes_may_wait_behind_repeated_ones():
    packets = PacketReader(2).feed(last_packet(0, 8) * 2 + last_packet(8, 3))
    told = [(len(packet.notes), packet.finished) for packet in packets]
    assert told == [(8, False), (0, False), (3, True)]
