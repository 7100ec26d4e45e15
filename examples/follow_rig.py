"""Follow a rig with rigstream's own client, which repairs holes and names what it cannot.

python follow_rig.py [HOST:PORT]
"""

import sys

import rigstream

samples = 0
with rigstream.connect(sys.argv[1] if len(sys.argv) > 1 else None, name="follower") as rig:
    for item in rig.subscribe():
        match item:
            case rigstream.Block():
                samples += len(item.values())
            case rigstream.Event() if item.is_onset:
                print(f"{item.name} at {item.time:.3f} s")
            case rigstream.Gap() | rigstream.Silence() | rigstream.Restart():
                print(item)
print(samples, "samples")
