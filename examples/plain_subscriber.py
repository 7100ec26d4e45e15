"""Follow a rig with nothing but pyzmq, msgpack and numpy. docs/protocol.md explains each step.

    python plain_subscriber.py [HOST:PORT]

It reports what it misses, and leaves repair from the daemon's history to rigstream's own client.
"""

import sys

import msgpack
import numpy as np
import zmq

host, _, port = (sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:5750").rpartition(":")
context = zmq.Context()
control, data = context.socket(zmq.DEALER), context.socket(zmq.SUB)
control.rcvtimeo = data.rcvtimeo = 30_000
control.connect(f"tcp://{host}:{port}")
for prefix in ("samples/", "events/", "status/"):
    data.subscribe(prefix)
data.connect(f"tcp://{host}:{int(port) + 1}")


def describe():
    control.send(msgpack.packb({"v": 1, "id": 1, "op": "describe"}))
    reply = msgpack.unpackb(control.recv())
    if not reply["ok"]:
        sys.exit(reply["error"])
    return {stream["run"]: stream for stream in reply["streams"]}


def account_for(topic, seq):
    if seq > last_seq.get(topic, 0):
        print(f"missed {seq - last_seq.get(topic, 0)} messages of {topic}")
        last_seq[topic] = seq


streams, last_seq, daemon = {}, {}, None
while True:
    topic, header, payload = data.recv_multipart()
    topic, header = topic.decode(), msgpack.unpackb(header)
    if header["kind"] == "heartbeat":
        if header["daemon"] != daemon:  # the first heartbeat shows that we are subscribed
            daemon, streams = header["daemon"], describe()
            last_seq = {name: seq for name, (seq, _) in header["topics"].items()}
        for name, (seq, _) in header["topics"].items():
            if not name.startswith("results/"):
                account_for(name, seq)
        if header["finished"] == 3:
            break
        # Optional: this puts us on the roster, where `acquire --wait-for plain` finds us.
        us = {"client": "plain-1", "name": "plain", "subscriptions": [{"daemon": daemon}]}
        control.send(msgpack.packb({"v": 1, "op": "heartbeat", **us}))  # no id, so no reply
    elif header["daemon"] == daemon and header["kind"] in ("samples", "event"):
        account_for(topic, header["seq"] - 1)
        last_seq[topic] = header["seq"]
        if header["run"] not in streams:
            streams = describe()
        stream = streams[header["run"]]
        if header["kind"] == "samples":
            raw = np.frombuffer(payload, np.dtype(stream["dtype"]).newbyteorder("<"))
            scales = [channel["scale"] for channel in stream["channels"]]
            values = raw.reshape(header["count"], len(scales)) * scales
            print("samples", stream["name"], header["start"], header["count"], values[0, 0])
        else:
            print("event", stream["name"], header["name"], header["sample"], header.get("edge"))
print("end")
context.destroy(linger=0)
