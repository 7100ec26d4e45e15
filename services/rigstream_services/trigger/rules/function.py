"""A user's own Python function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.quality.quality_log import CONSTANT
from rigstream_services.processing.step import StepInput, StepOutput, purpose_of
from rigstream_services.processing.streams import columns_of
from rigstream_services.runtime.plugins import explained, load_function
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.settings import Rule


class Function(Detector):
    """Calls a user's function on sound signal. A class is made anew after a gap or bad signal."""

    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        self._path, self._given = load_function(str(rule.function))
        self.description = f"{self._path.name}:{str(rule.function).rpartition(':')[2]}"
        columns = columns_of(info, rule.channel) if rule.channel else info.main_columns
        self.needs = StepInput(dict.fromkeys(columns, CONSTANT), purpose_of(info), raw=True)
        self.skip(0)

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        load_function(str(rule.function))

    def process(self, block: Block) -> list[StepOutput]:
        answer = self._called(self._function, block)
        if answer is None or isinstance(answer, bool | np.bool_):
            return self.causes(block.stop - 1, [0] if answer else [])
        rows = self._called(np.asarray, answer)
        if rows.dtype == bool and rows.shape == (len(block.data),):
            rows = np.flatnonzero(rows)
        whole = rows.ndim == 1 and (rows.dtype.kind in "iu" or not len(rows))
        if not (whole and ((rows >= 0) & (rows < len(block.data))).all()):
            raise RigstreamError(
                f"{self.description} gave {repr(answer)[:60]}; it must give None, True, False, "
                "a list of rows of the block, or one truth value for each row"
            )
        return self.causes(block.start, np.unique(rows).tolist())

    def skip(self, count: int) -> None:
        is_class = isinstance(self._given, type)
        self._function = self._called(self._given, self.source) if is_class else self._given

    def _called(self, function: Callable[..., Any], argument: object) -> Any:
        try:
            return function(argument)
        except (Exception, SystemExit) as error:
            raise RigstreamError(explained(error, self._path)) from error
