"""A board's mode, rate and LED currents, for one board or all."""

from functools import partial

from PyQt5.QtWidgets import QWidget

from rigstream.gui.common import dialogs, widgets
from rigstream.gui.common.form import Form, form_layout
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data.base import ViewerData
from rigstream_protocols.devices.board import CURRENT_EVENT, MODES
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.health import BoardHealth, RecorderHealth, read_health

ALL = "All boards"
CURRENTS = {"led_1", "led_2"}
QUESTIONS = {
    "current": "A recording is under way, and its signal will step. Change the current?",
    "configure": "A recording is under way. It will hold what follows as another stream. Go on?",
}


def boards_of(data: ViewerData) -> dict[str, StreamInfo]:
    """Return the streams that come from a live board, by name."""
    infos = (traces.info for traces in data.traces.values())
    return {i.name: i for i in infos if "board" in i.metadata and "replay_of" not in i.metadata}


class BoardPanel(QWidget):
    """The form of a live board's settings."""

    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context, self.form = context, Form(self._apply)
        self.board, self.why = widgets.Choice("Which board"), widgets.label(wrap=True)
        self.board.activated.connect(self.form.revert)
        self.fields = QWidget()
        add = partial(self.form.add, form_layout(self.fields))
        add("led_1", "LED 1 (mA)", "It changes at once, and is logged", str, "differs")
        add("led_2", "LED 2 (mA)", "It changes at once, and is logged", str, "differs")
        tip = "A new mode has its highest rate, unless the rate is edited too"
        add("mode", "Mode", tip, [*MODES])
        add("rate", "Rate (Hz)", "A change begins a new run", str, "differs")
        add("subject", "Subject", "With several boards, it names this one's .ppd file", str)
        add("sync_out", "Sync out", "Send random sync pulses out of digital 1", bool)
        self.apply = widgets.button("Apply", "Send what is in bold (Enter)", self._apply)
        self.revert = widgets.button("Revert", "Forget the edits", self.form.revert)
        buttons = widgets.row(self.apply, self.revert, None)
        widgets.column(self, self.why, self.board, self.fields, buttons).addStretch(1)

    def refresh(self) -> None:
        boards, why_not = boards_of(self._context.data), self._context.disabled_reason
        self.board.offer([*boards, *[ALL] * (len(boards) > 1)])
        self.board.setVisible(len(boards) > 1)
        chosen = [info for name, info in boards.items() if self.board.currentText() in (name, ALL)]
        if each := [self._values(info) for info in chosen]:
            differing = {name: None for own in each for name in own if own[name] != each[0][name]}
            sync_out = all(own["sync_out"] for own in each)
            self.form.follow(each[0] | differing | {"sync_out": sync_out})
        subject = self.form.editors["subject"]
        assert isinstance(subject, widgets.TextField)
        subject.setEnabled(len(chosen) == 1)
        subject.setPlaceholderText("each its own" if len(chosen) > 1 else "")
        self.why.setText(why_not or "")
        self.why.setVisible(bool(why_not))
        self.fields.setEnabled(not why_not)
        for button in (self.apply, self.revert):
            button.setEnabled(bool(self.form.edits) and not why_not)

    def _values(self, info: StreamInfo) -> Fields:
        runs = self._context.receiver.status["streams"] if self._context.receiver else []
        health = next((read_health(s, BoardHealth) for s in runs if s["run"] == info.run), None)
        led_1, led_2 = (health and health["led_current"]) or info.metadata[CURRENT_EVENT]
        own = {
            "led_1": led_1,
            "led_2": led_2,
            "rate": info.rate,
            "sync_out": bool(info.metadata["board"]["sync_out"]),
        }
        return own | {name: info.metadata[name] for name in ("mode", "subject")}

    def _apply(self) -> None:
        context, edits, board = self._context, self.form.edits, self.board.currentText()
        if not edits:
            return
        command = "current" if edits.keys() <= CURRENTS else "configure"

        def done(_: object) -> None:
            self.form.settle(edits)
            context.notify(f"{board}: changed {', '.join(edits)}")

        stream = "all" if board == ALL else board
        job = partial(context.rig.command, "acquire", command, stream=stream, **edits)
        send = partial(context.run, "change the board", job, done)
        if any(each.health["recording"] for each in context.reports(RecorderHealth)):
            dialogs.confirm(self, QUESTIONS[command], "Change", send)
        else:
            send()
