"""Publish the difference of two channels as a stream: python derived_stream.py [HOST:PORT]"""

import sys

import rigstream

with (
    rigstream.connect(sys.argv[1] if len(sys.argv) > 1 else None, name="subtract") as rig,
    rig.derive("photometry", "difference", ["difference"], units="V") as derived,
):
    for item in rig.subscribe("photometry", kinds="samples"):
        if isinstance(item, rigstream.Block):
            volts = item.values()
            derived.write(item.start, volts[:, 0] - volts[:, 1])
