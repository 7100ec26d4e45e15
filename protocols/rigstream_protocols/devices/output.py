"""The base class of a lab's own output."""


class Output:
    """One line of a device that a trigger drives. Subclass it to add an output as a plugin.

    Define either `set_level` or `pulse`, and open the device in `__init__` without sending a
    stimulus. For ``--output NAME:WHERE:OPTION=VALUE``, the first parameter of `__init__` gets
    WHERE, and the others are the options. The trigger does the arming, timing, limits and logging.

    All calls come from one thread. If one raises, or does not return within ``--max-age``, the
    trigger lowers its outputs and ends. Only while a call hangs does ``set_level(False)`` come
    from another thread.
    """

    def set_level(self, high: bool) -> None:
        """Set the line high or low, and return once that is done.

        Parameters
        ----------
        high : bool
            The new level. The first call sets the line low.
        """
        raise NotImplementedError

    def pulse(self, seconds: float) -> None:
        """Begin one pulse that the device ends by itself, and return without waiting for its end.

        Parameters
        ----------
        seconds : float
            The length of the pulse.
        """
        raise NotImplementedError

    def close(self) -> None:
        """Release the device. The trigger has set the line low by then."""
