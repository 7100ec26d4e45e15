"""A stream's traces, and the choices of what to see of them."""

import math
from functools import partial

import numpy as np
from PyQt5 import QtWidgets
from PyQt5.QtCore import QEvent, QObject, Qt
from PyQt5.QtGui import QWheelEvent

from rigstream.gui.common import theme, widgets
from rigstream.gui.viewer.alarms import staleness
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data.filters import LOW_PASS_HZ, LowPass, MakeFilter, SpikeFilter
from rigstream.gui.viewer.data.traces import PictureRequest, TracePicture, Traces
from rigstream.gui.viewer.panels.base import Panel
from rigstream.gui.viewer.panels.trace_plot import TraceOptions, TracePlot
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.figures import palette
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.streams import columns_of

SPANS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600, 14400)
IMAGE_FROM, MOST_LINES = 49, 128
RAW, SPIKE_BAND, LOW_PASS = "Raw", "Spike band", f"Low-pass {LOW_PASS_HZ:g} Hz"
AUTO, FULL = "Auto", "Full"
STEPS_IN_A_SPAN, LATE_EVENT_SECONDS, WORKING_SECONDS = 20, 0.25, 0.5


class TracePanel(Panel):
    """Shows one stream, with the controls of its channels, span and scale."""

    def __init__(self, context: WindowContext, name: str) -> None:
        self.name, self.plot = name, TracePlot(context, name)
        self.picture: TracePicture | None = None
        self.channels = widgets.TextField(
            "Channels by name or number, as in 1-4, 17. Empty for the main ones.", "channels", 11
        )
        self.signal = widgets.Choice("Processing is for this display only")
        self.span = widgets.Choice("The time span (the wheel, or Ctrl+Plus and Ctrl+Minus)")
        self.scale = widgets.TextField(
            "Auto (Ctrl+A), Full (Ctrl+F), the height of a channel such as 200, or limits such as "
            "0.5 1.5, in the channel's unit",
            "scale",
            7,
        )
        self.pause = widgets.tool("Pause", "Hold still, to zoom and look back (Ctrl+P)")
        self.pause.setCheckable(True)
        self.go_to = widgets.TextField("Go to this time, in seconds or as 45:00", "go to (s)", 9)
        live = context.receiver is not None
        choices = self.channels, self.signal, self.span, self.scale
        super().__init__(context, self.plot, *choices, self.pause if live else self.go_to)
        self.de_mean = widgets.action(self.menu, "De-mean\tCtrl+D", None, False)
        self.image = widgets.action(self.menu, "As an image", None, False)
        self.events = widgets.filled_on_show(
            QtWidgets.QMenu("Events", self.menu), self._offer_events
        )
        self.menu.addMenu(self.events)
        self.scroller = QtWidgets.QScrollBar(Qt.Orientation.Horizontal)
        self.column.addWidget(self.scroller)

        self._source: Traces | None = None  # as the window's data has it
        self._raw: Traces | None = None  # the source, or a frozen copy of it
        self._shown: Traces | None = None  # the raw traces, or those filtered
        self._processing: object = None
        self._columns: list[int] = []
        self._options, self._stop, self._drawn = TraceOptions(), 0, object()
        self._spans: list[float] = []
        self._drawn_at = now()
        self.channels.editingFinished.connect(self._choose_channels)
        self.scale.editingFinished.connect(self._choose_scale)
        self.go_to.returnPressed.connect(self._go)
        self.pause.toggled.connect(self._hold)
        self.scroller.actionTriggered.connect(self._scrolled)
        self.plot.view.viewport().installEventFilter(self)

    @property
    def is_still(self) -> bool:
        return self.context.receiver is None or self.pause.isChecked()

    def zoom(self, steps: int) -> None:
        """Shorten the span by this many steps, around its middle."""
        index = int(np.clip(self.span.currentIndex() - steps, 0, self.span.count() - 1))
        before = self._length()
        self.span.setCurrentIndex(index)
        self._stop += (self._length() - before) // 2

    def set_scale(self, text: str) -> None:
        self.scale.setText("" if text == AUTO else text)
        if text == FULL:
            self.de_mean.setChecked(False)
        self._choose_scale()

    def release(self) -> None:
        if self._shown is not None and self._shown is not self._raw:
            self._shown.close()
        self._shown = None

    def refresh(self) -> None:
        source = self.context.data.traces.get(self.name)
        if source is not None and source is not self._source:
            self._follow(source)
        if self._raw is None:
            return
        shown = self._processed(self._raw)
        (first, last), length, image = shown.extent, self._length(), self.image.isChecked()
        self._stop = max(min(self._stop, last) if self.is_still else last, first + length)
        self._place_scroller(first, last, length)
        columns = self._columns if image else self._columns[:MOST_LINES]
        width = self.plot.pixels - 2 if image else 3 * self.plot.pixels // 2
        request = PictureRequest(self._stop - length, self._stop, columns, width)
        options = self._options._replace(image=image, de_mean=self.de_mean.isChecked())
        # Live, a frame is only worth drawing once the traces have moved by a pixel.
        place = self._stop if self.is_still else self._stop * width // length
        wanted = place, length, columns, width, options, shown, self.size(), theme.current()
        is_due = not self.is_still and now() > self._drawn_at + LATE_EVENT_SECONDS
        if wanted == self._drawn and self.is_still:
            self._drawn_at = now()
        elif (wanted != self._drawn or is_due) and (picture := shown.picture(request)):
            self.plot.draw(picture, options)
            self.picture, self._drawn, self._drawn_at = picture, wanted, now()
        self._explain(shown, len(columns))

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if isinstance(event, QWheelEvent) and abs(turn := event.angleDelta().y()) >= 60:
            self.zoom(1 if turn > 0 else -1)
        return isinstance(event, QWheelEvent)

    def _follow(self, source: Traces) -> None:
        """Show a new run, and keep the choices that still make sense."""
        old, info = self._source.info if self._source else None, source.info
        self.pause.setChecked(False)
        self.release()
        self._source = self._raw = source
        spiking, chosen = info.kind == "extracellular", self.span.currentText()
        can_smooth = info.rate > 5 * LOW_PASS_HZ and not info.parent
        self.signal.offer([RAW, *([SPIKE_BAND] if spiking else [LOW_PASS] * can_smooth)])
        self.signal.setVisible(self.signal.count() > 1)
        self._spans = [s for s in SPANS if 4 / info.rate <= s < source.longest] + [source.longest]
        self.span.offer([_duration(seconds) for seconds in self._spans])
        if old is None or old.channel_names != info.channel_names:
            self.channels.clear()
            self._columns, self._stop = [], 0
            self.de_mean.setChecked(spiking or len(info.main_columns) > 4)
            self.set_scale(AUTO)
        if old is None or self.span.currentText() != chosen:
            usual = 1 if info.rate >= 5000 else 10
            self.span.setCurrentIndex(int(np.argmin(np.abs(np.array(self._spans) - usual))))
        self._choose_channels()

    def _processed(self, raw: Traces) -> Traces:
        make: MakeFilter | None = None
        wanted: object = None
        if self.signal.currentText() != RAW and raw.info.kind == "extracellular":
            data = self.context.data
            own = (
                log.settings
                for name, log in data.spikes.items()
                if (peth := data.peths.get(name)) and peth.stream == self.name
            )
            settings = next(own, _USUAL_DETECTION)
            wanted = [getattr(settings, name) for name in SpikeFilter.SETTINGS]
            make = partial(SpikeFilter, raw.info, settings)
        elif self.signal.currentText() != RAW:
            wanted, make = LowPass, partial(LowPass, raw.info)
        if self._shown is None or wanted != self._processing:
            self.release()
            self._shown, self._processing = raw.filtered(make) if make else raw, wanted
            self.plot.rescale()
        if self._shown.failure and self._shown is not raw:
            self.context.warn(f"Could not process {self.name}: {self._shown.failure}")
            self.signal.setCurrentText(RAW)
        return self._shown

    def _explain(self, shown: Traces, columns: int) -> None:
        receiver = self.context.receiver
        stale = staleness(receiver, self.name) if receiver else None
        if shown.failure or (stale and stale.severe):
            self.show_notice(shown.failure or (stale and stale.text), palette.ALARM)
        elif self.pause.isChecked():
            self.show_notice("PAUSED. The rig goes on.", palette.WARNING)
        elif now() > self._drawn_at + WORKING_SECONDS:
            self.show_notice("Working…")
        elif not stale and self._is_warming_up():
            self.show_notice("No values here. dF/F is withheld while its fits warm up.")
        elif columns < len(self._columns):
            self.show_notice(f"Only the first {columns} channels are drawn as lines")
        else:
            self.show_notice(stale.text if stale else None)

    def _is_warming_up(self) -> bool:
        picture = self.picture
        is_dff = picture is not None and picture.channels[0].name.endswith(("_dff", "_zscore"))
        return picture is not None and is_dff and not np.isfinite(picture.low).any()

    def _length(self) -> int:
        rate = self._raw.info.rate if self._raw else 1
        return max(round(self._spans[self.span.currentIndex()] * rate), 1) if self._spans else 1

    def _hold(self, paused: bool) -> None:
        if self._source is None:
            return
        is_filtered = paused and self._shown is not self._raw
        processed = self._shown.frozen() if is_filtered and self._shown else None
        self.release()
        self._raw = (self._source.frozen() if paused else None) or self._source
        self._shown, self._stop = processed, self._raw.extent[1]

    def _place_scroller(self, first: int, last: int, length: int) -> None:
        self.scroller.setVisible(self.is_still)
        self._step = max(length / STEPS_IN_A_SPAN, (last - first) / 2**30)
        self._origin = first + length
        self.scroller.setRange(0, max(math.ceil((last - self._origin) / self._step), 0))
        self.scroller.setPageStep(STEPS_IN_A_SPAN)
        self.scroller.setValue(math.ceil((self._stop - self._origin) / self._step - 0.01))

    def _scrolled(self) -> None:
        self._stop = self._origin + round(self.scroller.sliderPosition() * self._step)

    def _go(self) -> None:
        parts = (text := self.go_to.text().removesuffix("s")).count(":") + 1
        numbers = _numbers(text.replace(":", " "))
        if len(numbers) != parts or self._raw is None:
            self.go_to.show_error("Type a time in seconds, or as 45:00 or 1:30:00")
        else:
            seconds = sum(number * 60**at for at, number in enumerate(reversed(numbers)))
            self._stop = round(seconds * self._raw.info.rate) + self._length() // 2

    def _choose_channels(self) -> None:
        if self._raw is None:
            return
        info, text = self._raw.info, self.channels.text().strip(" ,")
        try:
            columns = columns_of(info, text) if text else info.main_columns
        except RigstreamError as error:
            self.channels.show_error(str(error))
            return
        if columns != self._columns:
            self._columns = columns
            self.image.setChecked(len(columns) >= IMAGE_FROM)
            self._choose_scale()

    def _choose_scale(self) -> None:
        text, height, limits = self.scale.text().strip().capitalize(), None, None
        numbers = _numbers(text)
        if text == FULL and self._raw is not None:
            limits = _full_ranges(self._raw.info, self._columns)
        elif len(numbers) == 1 and numbers[0] > 0:
            height = numbers[0]
        elif len(numbers) == 2 and numbers[0] < numbers[1]:
            limits = [(numbers[0], numbers[1])] * len(self._columns)
        elif text not in ("", AUTO):
            self.scale.show_error(
                "Type Auto, Full, a height such as 200, or limits such as 0.5 1.5"
            )
        self._options, self._drawn = self._options._replace(height=height, limits=limits), None
        self.plot.rescale()

    def _offer_events(self, menu: QtWidgets.QMenu) -> None:
        def toggle(name: str) -> None:
            self._options = self._options._replace(hidden=self._options.hidden ^ {name})

        kinds = self._raw.lanes.kinds() if self._raw else {}
        for name, kind in kinds.items():
            text = widgets.escape_mnemonics(f"{name} ({kind})")
            widgets.action(menu, text, partial(toggle, name), name not in self._options.hidden)
        if not kinds:
            widgets.action(menu, "No event has come yet", None).setEnabled(False)


_USUAL_DETECTION = PethSettings.model_construct()


def _duration(seconds: float) -> str:
    size, unit = (0.001, "ms") if seconds < 1 else (1, "s") if seconds < 120 else (60, "min")
    return f"{seconds / size:.4g} {unit}"


def _numbers(text: str) -> list[float]:
    try:
        numbers = [
            float(part.strip(",;").replace(",", ".")) for part in text.replace("−", "-").split()
        ]
    except ValueError:
        return []
    return numbers if all(abs(number) < 1e12 for number in numbers) else []


def _full_ranges(info: StreamInfo, columns: list[int]) -> list[tuple[float, float]] | None:
    """Return each channel's range on the converter, or None for floats, which have none."""
    if info.sample_type.kind == "f":
        return None
    kind = np.iinfo(info.sample_type)
    counts = (0 if info.kind == "photometry" else kind.min), kind.max
    ends = (sorted(count * float(info.scales[column]) for count in counts) for column in columns)
    return [(low, high) for low, high in ends]
