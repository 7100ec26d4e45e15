"""Steering a `peth`, starting one, or analysing a recording with the same settings."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt5.QtWidgets import QMenu, QPlainTextEdit, QProgressBar, QWidget

from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.context import WindowContext, change_of
from rigstream.gui.viewer.controls.launching import launch
from rigstream.gui.viewer.controls.peth_commands import SETTINGS_FILES, PethCommands
from rigstream.gui.viewer.controls.peth_form import EDITABLE, PethForm
from rigstream.gui.viewer.data.base import PethState
from rigstream.gui.viewer.data.browser import Browser
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.health import PethHealth
from rigstream_protocols.wire.results import ChangeAnswer
from rigstream_services.figures import palette, report
from rigstream_services.peth import saved
from rigstream_services.peth.settings import FILES, PethSettings

NEW = "A new peth"
APPLY, START, ANALYSE, CANCEL = "Apply", "Start peth", "Analyse", "Cancel"
TIPS = {
    APPLY: "Send what is in bold (Enter)",
    START: "Start one on this computer. It stays when this window closes.",
    ANALYSE: "Go through the whole recording with these settings. Nothing is written.",
    CANCEL: "Give this analysis up",
}
OFFER = "No peth is running. Start one for live histograms, averages or dF/F."
GONE = "It is not running. Start it again with its last settings."


class AnalysisPanel(QWidget):
    """The form and the commands of the chosen `peth`, or of an analysis of the recording."""

    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context, self._busy = context, False
        self._shown: tuple[str, str] | None = None
        self._known: list[str] = []
        self.service, self.stream = widgets.Choice("Which peth"), widgets.Choice("Which stream")
        self.why, self.problem = widgets.label(wrap=True), widgets.label(wrap=True)
        self.problem.setStyleSheet(theme.filled(palette.ALARM))
        self.settings = PethForm(self._apply)
        self.form = self.settings.form
        self.apply = widgets.button(APPLY, "", self._apply)
        self.revert = widgets.tool("Revert", "Forget the edits", self.form.revert)
        self.menu = widgets.filled_on_show(QMenu(self), self._offer_more)
        self.more = widgets.menu_button(
            "More", "Defaults, saving, loading and exporting", self.menu
        )
        self.progress = QProgressBar()
        self.label = widgets.TextField("What to call the position that ends", "label", 8)
        tip = "Archive the trials so far, and start afresh"
        self.next = widgets.tool(
            "Next position", tip, lambda: self._commands().next_position(self.label)
        )
        tip = "Start afresh, with no entry in the track"
        self.clear = widgets.tool("Clear…", tip, lambda: self._commands().clear())
        self.positions = QWidget()
        self.positions.setLayout(widgets.row(self.label, self.next, self.clear))
        self.track = widgets.with_tip(QPlainTextEdit(), "The archived positions")
        self.track.setReadOnly(True)
        self.track.setLineWrapMode(QPlainTextEdit.LineWrapMode.NoWrap)
        self.track.setMaximumHeight(90)
        buttons = widgets.row(self.apply, self.revert, self.more, None)
        above = self.why, self.service, self.stream
        below = self.problem, self.progress, buttons, self.positions, self.track
        widgets.column(self, *above, self.settings, *below).setStretchFactor(self.settings, 1)
        self.problem.hide()

    def refresh(self) -> None:
        context, data = self._context, self._context.data
        why_not = context.disabled_reason if context.receiver else None
        self._offer_choices()
        peth, running = self._peth(), {each.name for each in context.reports(PethHealth)}
        if peth is not None and self.service.currentText() not in running:
            # The next one must not replace the files that it wrote.
            peth = peth._replace(settings=peth.settings.model_copy(update=dict.fromkeys(FILES)))
        self._follow(peth)
        progress = data.progress if isinstance(data, Browser) else None
        if isinstance(data, Browser):
            text, why = ANALYSE if progress is None else CANCEL, ""
        elif self.service.currentText() in running:
            text, why = APPLY, ""
        else:
            text = START
            why = "Starting…" if self._busy else GONE if peth else "" if running else OFFER
        possible = text == CANCEL or not (self._busy or (text == APPLY and not self.form.edits))
        self.apply.setText(text)
        widgets.enable(self.apply, TIPS[text], why_not, possible)
        self.revert.setEnabled(bool(self.form.edits))
        for widget in (self.more, self.positions, *self.form.editors.values()):
            widget.setEnabled(not why_not)
        self.positions.setVisible(text == APPLY)
        self.progress.setVisible(progress is not None)
        self.progress.setValue(round(100 * (progress or 0)))
        self.why.setText(why_not or why)
        self.why.setVisible(bool(why_not or why))
        self._show_track()

    def _offer_choices(self) -> None:
        data, stored = self._context.data, self._context.receiver is None
        names = list(data.peths)
        self.service.offer(names if stored else [*names, NEW])
        fresh = [name for name in names if name not in self._known]
        if fresh and (stored or self.service.currentText() == NEW):
            self.service.setCurrentText(fresh[0])
        self._known = names
        self.service.setVisible(self.service.count() > 1)
        self.stream.offer(data.sources)
        self.stream.setVisible(len(data.sources) > 1 and (stored or self._peth() is None))

    def _peth(self) -> PethState | None:
        return self._context.data.peths.get(self.service.currentText())

    def _follow(self, peth: PethState | None) -> None:
        traces = self._context.data.traces.get(peth.stream if peth else self.stream.currentText())
        if traces is None:
            return
        if self._shown != (shown := (self.service.currentText(), traces.info.name)):
            self._shown = shown
            self.form.revert()
            self.problem.hide()
            self.stream.setCurrentText(traces.info.name)
            self.settings.adapt_to(traces.info.kind == "extracellular")
        seen = [name for name in traces.lanes.kinds() if name in traces.info.lines]
        event = [*sorted(seen), *traces.info.lines, *traces.lanes.kinds()][:1]
        self._base = peth.settings if peth else PethSettings.model_construct(event=event)
        self.form.follow({name: getattr(self._base, name) for name in EDITABLE})

    def _show_track(self) -> None:
        result = self._context.data.peth_result(self.service.currentText())
        text = "\n".join(report.track_lines(result.get("track", []) if result else [])[::-1])
        self.track.setVisible(bool(text))
        if text != self.track.toPlainText():
            self.track.setPlainText(text)

    def _apply(self) -> None:
        context, data, edits = self._context, self._context.data, self.form.edits
        if isinstance(data, Browser) and data.progress is not None:
            data.cancel()
            return
        if self._busy or self._shown is None:
            return
        stream, base, service = self.stream.currentText(), self._base, self.service.currentText()
        again = {"name": service} if self._peth() else {}

        def settled(message: str) -> None:
            self._busy = False
            self.form.settle(edits)
            context.notify(message)

        def analyse() -> str:
            assert isinstance(data, Browser)
            return report.summary(data.analyse(PethState(stream, saved.changed(base, edits))))

        def start() -> str:
            settings = saved.changed(base, edits).model_copy(update={"stream": stream, **again})
            return f"'{launch('peth', settings, context)}' is running"

        def change() -> str:
            return change_of(context.ask(ChangeAnswer, service, "set", **edits))

        job: tuple[str, Callable[[], str]] = ("start peth", start)
        if isinstance(data, Browser):
            job = "analyse it", analyse
        elif self.apply.text() == APPLY:
            if not edits:
                return
            job = "apply that", change
        self._busy = True
        self.problem.hide()
        context.run(*job, settled, self._refused)

    def _refused(self, why: str) -> None:
        self._busy = False
        self.problem.setText(why)
        self.problem.show()

    def _commands(self) -> PethCommands:
        return PethCommands(self._context, self.service.currentText(), self)

    def _offer_more(self, menu: QMenu) -> None:
        widgets.action(menu, "Enter the defaults", self.settings.enter_defaults)
        if self.apply.text() == APPLY:
            self._commands().offer(menu)
        else:
            ask = partial(dialogs.ask_path, self, "Settings", "", self._enter_file, SETTINGS_FILES)
            widgets.action(menu, "Enter the settings of a file…", ask)

    def _enter_file(self, path: Path) -> None:
        try:
            self.settings.enter(saved.loaded(self._base, path))
        except (RigstreamError, OSError) as error:
            self._refused(f"Could not read it: {error}")
