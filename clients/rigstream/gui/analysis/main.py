"""The window: recordings and settings on the left, the fit and the results on the right."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from PyQt5.QtCore import Qt, QTimer
from PyQt5.QtGui import QCloseEvent
from PyQt5.QtWidgets import (
    QApplication,
    QPlainTextEdit,
    QProgressBar,
    QSplitter,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from rigstream.gui.analysis.fit_plot import FitPlot
from rigstream.gui.analysis.labelling import Labelling
from rigstream.gui.analysis.method_form import MethodForm
from rigstream.gui.analysis.recordings import Recordings
from rigstream.gui.analysis.results_view import ResultsView
from rigstream.gui.common import dialogs, theme, widgets
from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis.interactive import (
    LABELLING,
    BackgroundBatch,
    Preview,
    Previewer,
    Project,
    RecordingEntry,
)
from rigstream_services.figures import palette

TOML, TABLES = ["Settings (*.toml)"], ["Tables (*.csv *.tsv *.txt)", "All files (*)"]
WELCOME = "Add a folder of recordings. Then tick the channels and events, check the fit, and run."


class AnalysisWindow(QWidget):
    """The window of `rigstream analyze --gui`."""

    def __init__(self, project: Project) -> None:
        super().__init__()
        theme.use("light")
        self.project, self._folder = project, ""
        self.running: BackgroundBatch | None = None
        self._thread, self._previewer = ThreadPoolExecutor(1), Previewer()
        self._coming: Future[Preview] | None = None
        self._shown: RecordingEntry | None = None
        self._build()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        self._timer.start(40)
        self._follow_project()

    def _build(self) -> None:
        self.recordings, self.results = Recordings(), ResultsView()
        self.recordings.currentCellChanged.connect(widgets.slot(self._selected))
        add_events = partial(self._ask, "A table of events", self._add_events, TABLES)
        self.labelling = Labelling(self._label, add_events)
        self.method, self.fit = MethodForm(self._change, self.complain), FitPlot(self._mark)
        self.messages, self.progress = QPlainTextEdit(), QProgressBar()
        self.messages.setReadOnly(True)
        self.messages.setFixedHeight(5 * self.fontMetrics().height())
        self.progress.setFormat("%v of %m")
        self.progress.hide()
        self._where, self.buttons = widgets.ElidedLabel(), dict[str, QWidget]()
        self.settings_tabs = _tabs(Channels=self.labelling, Method=self.method)
        self.tabs = _tabs(Fit=self.fit, Results=self.results)

        def asking(text: str, tip: str, then: Callable[[Path], None], *how: Any) -> QWidget:
            return button(f"{text}…", tip, partial(self._ask, text, then, *how))

        def button(text: str, tip: str, then: Callable[[], object]) -> QWidget:
            self.buttons[text] = widgets.button(text, tip, partial(self._attempt, then))
            return self.buttons[text]

        adding = widgets.FlowLayout(
            asking("Add folder", "Every recording in it, and below.", self._add, None),
            asking("Add file", "One recording.", self._add, ["All files (*)"]),
            asking("Groups", "A table of recordings and animals.", self._add_groups, TABLES),
            button("Join", "Make the selected ones one recording.", self._join),
            button("Remove", "From this list only.", self._remove),
        )
        bottom = widgets.row(
            asking("Open settings", "From here, or from a run.", self._open, TOML),
            asking("Save settings", "For rigstream analyze --settings.", self._save, TOML, True),
            asking("Results folder", "Where the results go.", self._set_out, None),
            self._where,
            self.progress,
            button("Run", "Analyse every recording in the list.", self._run),
            button("Stop", "What is finished stays.", self._stop),
        )
        bottom.setStretch(3, 1)
        listing = QVBoxLayout(above := QWidget())
        listing.setContentsMargins(0, 0, 0, 0)
        listing.addLayout(adding)
        listing.addWidget(self.recordings)
        left = _split(Qt.Orientation.Vertical, {above: 220, self.settings_tabs: 440})
        right = QVBoxLayout(beside := QWidget())
        right.setContentsMargins(0, 0, 0, 0)
        right.addWidget(self.tabs, 1)
        right.addWidget(self.messages)
        layout = QVBoxLayout(self)
        layout.addWidget(_split(Qt.Orientation.Horizontal, {left: 450, beside: 830}), 1)
        layout.addLayout(bottom)
        self.setWindowTitle("rigstream analyze")
        self.resize(1280, 700)

    def complain(self, text: str) -> None:
        self._say(text[:1].upper() + text[1:], is_error=True)

    def quit(self) -> None:
        """Close without asking, even during a run."""
        self.project.mark_saved()
        self._stop()
        self.close()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        if event is not None and (self.running or not self.project.is_saved):
            event.ignore()
            lost = "The run is not finished." if self.running else "The settings are not saved."
            dialogs.confirm(self, f"{lost} Close all the same?", "Close", self.quit)
        else:
            self._timer.stop()
            self._thread.shutdown(wait=False, cancel_futures=True)

    @property
    def is_busy(self) -> bool:
        return self._coming is not None or self.running is not None

    def _say(self, text: str, is_error: bool = False) -> None:
        self.messages.setPlainText(text)
        widgets.restyle(self.messages, f"QPlainTextEdit {{ color: {palette.ALARM} }}" * is_error)

    def _attempt(self, action: Callable[..., object], *arguments: object) -> None:
        try:
            action(*arguments)
        except (RigstreamError, OSError) as error:
            self.complain(str(error))

    def _ask(self, title: str, then: Callable[[Path], None], *how: Any) -> None:
        def chosen(path: Path) -> None:
            self._folder = str(path.parent)
            self._attempt(then, path)

        dialogs.ask_path(self, title, self._folder, chosen, *how)

    def _follow_project(self) -> None:
        self.recordings.fill(self.project.entries)
        self.method.follow(self.project.method)
        self._set_out(self.project.out)
        self._follow_run()
        self._refresh()

    def _selected(self) -> None:
        if self.recordings.current is not self._shown:
            self._refresh()

    def _refresh(self) -> None:
        if self._coming is not None:
            self._coming.cancel()
        entry, self._coming = self.recordings.current, None
        if entry is not self._shown or entry is None:  # nothing of another may be edited meanwhile
            self.labelling.follow(None)
            self.fit.follow(None)
        self._shown = entry
        self._say("Fitting…" if entry else WELCOME)
        if entry is not None:
            try:
                method = self.project.method_of(entry)
                self._coming = self._thread.submit(self._previewer.preview, entry.paths, method)
            except RigstreamError as error:
                self.complain(str(error))

    def _poll(self) -> None:
        if self._coming is not None and self._coming.done() and not QApplication.mouseButtons():
            coming, self._coming = self._coming, None
            self._show(coming.result())
        if (run := self.running) is not None:
            names = [job.entry.name for job in run.plan.jobs]
            for outcome in run.poll():
                if outcome.name in names:
                    self.progress.setValue(self.progress.value() + 1)
                    state = "done" if outcome.status == "skipped" else outcome.status
                    self.recordings.mark(names.index(outcome.name), state, outcome.error or "")
            if run.is_over:
                self._finish(run)

    def _show(self, preview: Preview) -> None:
        assert self._shown is not None
        self.labelling.follow(preview, any(key in self._shown.settings for key in LABELLING))
        self.fit.follow(preview)
        lines = [preview.error] if preview.error else []
        lines += [f"Warning: {each}" for each in preview.warnings]
        for site in preview.corrected.values():
            for fit in (each for each in site.fits if "slope" in each and "correlation" in each):
                lines.append(f"{site.name}: slope {fit['slope']:.3g}, r = {fit['correlation']:.2f}")
        self._say("\n".join(lines), preview.error is not None)

    def _add(self, path: Path) -> None:
        self.project.add(path)
        self._follow_project()

    def _add_groups(self, path: Path) -> None:
        self.project.add_groups(path)
        self._follow_project()

    def _add_events(self, path: Path) -> None:
        if (entry := self._shown) is not None:
            self.project.add_events(entry, path)
            self._refresh()

    def _join(self) -> None:
        if len(parts := self.recordings.selected) < 2:
            raise RigstreamError("select the parts first, with Ctrl or Shift")
        self.project.join(parts)
        self._follow_project()

    def _remove(self) -> None:
        self.project.remove(self.recordings.selected)
        self._follow_project()

    def _label(self, settings: dict[str, list[str]]) -> None:
        if self._shown is not None:
            self.project.label(self._shown, settings, self.labelling.for_all.isChecked())
            self._refresh()

    def _change(self, name: str, value: str | bool) -> None:
        self.project.enter(name, value)
        self.method.follow(self.project.method)
        self._refresh()

    def _mark(self, periods: list[str]) -> None:
        if self._shown is not None:
            self.project.set_artifacts(self._shown, periods)
            self._refresh()

    def _open(self, path: Path) -> None:
        opened = Project({"settings": path})

        def adopt() -> None:
            opened.entries = opened.entries or self.project.entries
            opened.out, self.project = opened.out or self.project.out, opened
            self._follow_project()

        if self.project.is_saved or not opened.entries:
            adopt()
        else:
            dialogs.confirm(
                self, "The settings here are not saved. Replace them?", "Replace", adopt
            )

    def _save(self, path: Path) -> None:
        self._check_method()
        self.project.save(path)
        self._say(f'Saved. To run it without this window:\nrigstream analyze --settings "{path}"')

    def _set_out(self, path: Path | None) -> None:
        self.project.out = path
        self._where.show_text(str(path or ""))
        self.results.browse(path)

    def _check_method(self) -> None:
        if refusal_reason := self.method.refusal_reason:
            self.settings_tabs.setCurrentWidget(self.method)
            raise RigstreamError(f"mend this setting first. {refusal_reason}")

    def _run(self) -> None:
        self._check_method()
        if self.project.out is None and self.project.entries:

            def chosen(path: Path) -> None:
                self._set_out(path)
                self._run()

            self._ask("Results folder", chosen, None)
            return
        self.running = self.project.start()
        self.progress.setRange(0, len(self.project.entries))
        self.progress.setValue(0)
        self.recordings.fill(self.project.entries)
        self._say("Running…")
        self._follow_run()

    def _stop(self) -> None:
        if (run := self.running) is not None:
            run.stop("it was stopped. The next one goes on from there")
            self._finish(run)

    def _finish(self, run: BackgroundBatch) -> None:
        self.running, count = None, self.progress.value() - len(run.failures)
        lines = [f"{count} of {len(run.plan.jobs)} recordings are done.", *run.failures]
        lines += [f"The run ended early: {run.error}."] * bool(run.error)
        self._say("\n".join(lines), len(lines) > 1)
        self._follow_run()
        self.results.browse(run.plan.out)
        if count:
            self.tabs.setCurrentWidget(self.results)

    def _follow_run(self) -> None:
        is_running = self.running is not None
        for text, button in self.buttons.items():
            button.setEnabled(is_running == (text == "Stop") or text == "Save settings…")
        self.progress.setVisible(is_running)


def _tabs(**pages: QWidget) -> QTabWidget:
    tabs = QTabWidget()
    for title, page in pages.items():
        tabs.addTab(page, title)
    return tabs


def _split(direction: Qt.Orientation, sizes: dict[QWidget, int]) -> QSplitter:
    splitter = QSplitter(direction)
    for part in sizes:
        splitter.addWidget(part)
    splitter.setSizes(list(sizes.values()))
    splitter.setStretchFactor(len(sizes) - 1, 1)
    splitter.setChildrenCollapsible(False)
    return splitter
