"""A user's own Python function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.quality.masking import Masked, runs
from rigstream_services.processing.streams import columns_of
from rigstream_services.runtime.plugins import explained, load_function
from rigstream_services.trigger.rules.base import SignalDetector
from rigstream_services.trigger.settings import Rule


class Function(SignalDetector):
    """It is given no broken signal. A class is made anew after that and after each gap."""

    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        self._path, self._given = load_function(str(rule.function))
        self.description = f"{self._path.name}:{str(rule.function).rpartition(':')[2]}"
        columns = columns_of(info, rule.channel) if rule.channel else info.main_columns
        self.watch(columns, "spikes" if info.kind == "extracellular" else "signal")
        self.forget(0)

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        load_function(str(rule.function))

    def block(self, block: Block) -> list[int]:
        self._block = block
        return self.search(self.masker.take(block.start, block.data))

    def search(self, masked: Masked) -> list[int]:
        start, data, found = masked.start, masked.data, []
        broken = masked.broken_rows()
        for first, last, is_broken in [(0, len(data), False)] if broken is None else runs(broken):
            if last > first and not is_broken:
                if self._was_broken:
                    self.forget(0)
                rows = data[first:last]
                rows.flags.writeable = False
                found += self._causes(replace(self._block, start=start + first, data=rows))
            self._was_broken |= is_broken
        return found

    def _causes(self, block: Block) -> list[int]:
        answer = self._called(self._function, block)
        if answer is None or isinstance(answer, bool | np.bool_):
            return [block.stop - 1] if answer else []
        rows = self._called(np.asarray, answer)
        if rows.dtype == bool and rows.shape == (len(block.data),):
            rows = np.flatnonzero(rows)
        whole = rows.ndim == 1 and (rows.dtype.kind in "iu" or not len(rows))
        if not (whole and ((rows >= 0) & (rows < len(block.data))).all()):
            raise RigstreamError(
                f"{self.description} gave {repr(answer)[:60]}; it must give None, True, False, "
                "a list of rows of the block, or one truth value for each row"
            )
        return [block.start + int(row) for row in np.unique(rows)]

    def forget(self, count: int) -> None:
        is_class, self._was_broken = isinstance(self._given, type), False
        self._function = self._called(self._given, self.info) if is_class else self._given

    def _called(self, function: Callable[..., Any], argument: object) -> Any:
        try:
            return function(argument)
        except (Exception, SystemExit) as error:
            raise RigstreamError(explained(error, self._path)) from error
