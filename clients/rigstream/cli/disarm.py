"""rigstream disarm"""

from rigstream.api.rig import connect
from rigstream.cli._common import KeyOption, RigOption, TimeoutOption


def run(rig: RigOption = None, key: KeyOption = None, timeout: TimeoutOption = 5.0) -> None:
    """Disarm every trigger on the rig, and end their pulses and the boards'."""
    with connect(rig, name="disarm", key=key, timeout=timeout) as connection:
        names = connection.disarm()
    print(f"Disarmed {', '.join(names)}" if names else "The rig has no trigger")
