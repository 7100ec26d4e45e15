"""Subject, record and stop, and notes. They go to every recorder of the rig."""

import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt5.QtWidgets import QApplication, QWidget

from rigstream.api import overview
from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.context import ServiceReport, WindowContext
from rigstream.gui.viewer.controls.launching import launch
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.health import RecorderHealth
from rigstream_protocols.wire.limits import NAME_CHARACTERS
from rigstream_protocols.wire.requests import RecorderAnswer
from rigstream_services.figures import palette
from rigstream_services.recorder.settings import RecordSettings

Recorder = ServiceReport[RecorderHealth]
RECORD, STOP, START, RESUME = "● Record", "■ Stop…", "Start a recorder…", "Restart the recorder"
TIPS = {
    RECORD: "Begin a recording, and copy its path (Ctrl+R)",
    STOP: "End the recording",
    START: "No recorder is running. Start one on this computer; it stays when this window closes.",
    RESUME: "It goes on with the same recording, and fills the hole from the daemon's history",
}
FALLBACK_TIP = "Choose a folder on another disk, where the recording goes on if its own disk fails"


class RecordingControls(QWidget):
    """The toolbar's controls of the rig's recorders."""

    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context, self._busy = context, False
        self.subject, self.note = (
            widgets.TextField("", "subject", 13),
            widgets.TextField("", "note", 24),
        )
        self.subject.setMaxLength(200)
        self.note.setMaxLength(1000)
        self.record, self.state = widgets.button(RECORD, "", self._press), widgets.ElidedLabel()
        self.fallback = widgets.button("Fallback…", "", self._choose_fallback)
        self.subject.returnPressed.connect(self._rename)
        self.note.returnPressed.connect(self._add_note)
        self.setLayout(layout := widgets.row(self.subject, self.record, self.fallback))
        layout.addWidget(self.state, 3)
        layout.addWidget(self.note, 2)

    def refresh(self) -> None:
        recorders, active = self._recorders(), self._recorders(recording=True)
        why_not, first = self._context.disabled_reason, next(iter(active + recorders), None)
        text = STOP if active else RECORD if recorders else RESUME if self._dead() else START
        self.record.setText(text)
        widgets.enable(self.record, TIPS[text], why_not, not self._busy)
        widgets.enable(self.subject, "The subject. Enter tells the recorder.", why_not)
        no_notes = None if active else "Notes are stored in a recording; begin one first"
        widgets.enable(self.note, "Enter stores it at this moment (Ctrl+N)", why_not or no_notes)
        self.note.setPlaceholderText("note" if active else "notes need a recording")
        if first is not None and not self.subject.isModified():
            self.subject.follow(first.health["subject"] or "")
        self.subject.mark_unsent(bool(first) and self.subject.isModified())
        self._show_state(recorders, active)
        self._show_fallback(why_not)

    def begin(self) -> None:
        """Begin a recording, as the shortcut does. It never stops one."""
        if self.record.text() != STOP:
            self.record.click()

    def _show_state(self, recorders: list[Recorder], active: list[Recorder]) -> None:
        parts, healths = [], [each.health for each in active or recorders]
        blocked = [each.name for each in active if each.health["state"] == "blocked"]
        if blocked:
            parts.append("NOT RECORDING" + f" ({', '.join(blocked)})" * (len(recorders) > 1))
        elif active:
            parts.append(f"● REC {overview.duration(max(h['seconds'] or 0 for h in healths))}")
            parts += [f"{len(active)} of {len(recorders)} recorders"] * (len(recorders) > 1)
        else:
            parts.append(
                "Not recording"
                if recorders
                else ""
                if self._context.disabled_reason
                else "No recorder"
            )
        if healths:
            tightest = min(healths, key=lambda health: health["free_bytes"] or 0)
            free = (tightest["free_bytes"] or 0) / 2**30
            parts.append(f"{free:.1f} GiB left{_lasting(tightest['seconds_left'])}")
        is_old = bool(recorders) and self._context.is_out_of_date
        paths = "\n".join(health["path"] for health in healths if health["path"])
        self.state.show_text("Last heard: " * is_old + " · ".join(parts), paths)
        colour = palette.ALARM if blocked else palette.GOOD if active else None
        widgets.fill(self.state, palette.NEUTRAL if is_old else colour)

    def _show_fallback(self, why_not: str | None) -> None:
        recorders = self._able_to_fall_back()
        chosen = [
            f"'{name}' falls back to {health['fallback']}"
            for name, _, health in recorders
            if health["fallback"]
        ]
        self.fallback.setVisible(bool(recorders))
        self.fallback.setText("Fallback ✔" if 0 < len(chosen) == len(recorders) else "Fallback…")
        widgets.with_tip(self.fallback, "\n".join([why_not or FALLBACK_TIP, *chosen]))
        self.fallback.setEnabled(not (why_not or self._busy))
        is_needed = any(each.health["state"] == "blocked" for each in recorders)
        amber = f"QPushButton:enabled {{ {theme.filled(palette.WARNING, '5px')} }}"
        widgets.restyle(self.fallback, amber * is_needed)

    def _choose_fallback(self) -> None:
        def send(folder: Path | str) -> None:
            def done(_: object) -> None:
                preferences.set("fallback", str(folder))
                self._context.notify(f"The fallback is {folder}")

            self._send("set the fallback", recorders, done, fallback={"folder": str(folder)})

        able, preferences = self._able_to_fall_back(), self._context.preferences
        recorders = [each for each in able if each.health["state"] == "blocked"] or able
        last = preferences.get("fallback", "")
        if elsewhere := sorted({each.host for each in recorders} - {_this_host()}):
            dialogs.ask_text(self, f"The fallback folder on {', '.join(elsewhere)}", last, send)
        else:
            dialogs.ask_path(self, "The fallback folder", last or str(Path.home()), send, None)

    def _recorders(self, recording: bool = False) -> list[Recorder]:
        every = self._context.reports(RecorderHealth)
        return [each for each in every if each.health["recording"] or not recording]

    def _able_to_fall_back(self) -> list[Recorder]:
        # Recorders of the first release report no state, and know no such command.
        return [each for each in self._recorders() if each.health["state"]]

    def _dead(self) -> Recorder | None:
        """Find a recorder of this computer that died with a recording open."""
        here, dead = _this_host(), self._context.reports(RecorderHealth, live=False)
        return next((each for each in dead if each.host == here and each.health["path"]), None)

    def _press(self) -> None:
        text, folder = self.record.text(), self._context.preferences.get("recordings", "")
        if text == STOP:
            active = self._recorders(recording=True)
            question = f"Stop recording {self.subject.text()}".strip() + "?"
            stop = partial(self._send, "stop recording", active, self._stopped, stop={})
            dialogs.confirm(self, question, "Stop", stop)
        elif text == RECORD:
            subject = {"subject": self.subject.text().strip()}
            named = {"subject": subject} if self.subject.isModified() else {}
            self._send("begin recording", self._recorders(), self._started, **named, start={})
        elif (dead := self._dead()) is not None:
            out = Path(dead.health["out"] or Path(dead.health["path"] or "").parent)
            self._launch(out, name=dead.name, fallback=dead.health["fallback"])
        else:
            dialogs.ask_path(self, "The folder for recordings", folder, self._launch_in, kinds=None)

    def _launch_in(self, folder: Path) -> None:
        self._context.preferences.set("recordings", str(folder))
        self._launch(folder, subject=self.subject.text().strip() or None)

    def _launch(self, folder: Path, **more: object) -> None:
        def done(name: str) -> None:
            self._sent()
            context.notify(f"'{name}' is running, and records into {folder}")

        settings = RecordSettings.parse({"out": folder, "standby": True, **more})
        context, self._busy = self._context, True
        context.run(
            "start a recorder", lambda: launch("record", settings, context), done, self._failed
        )

    def _rename(self) -> None:
        def send() -> None:
            self._send("set the subject", self._recorders(), self._sent, subject={"subject": name})

        name = self.subject.text().strip()
        if self._recorders(recording=True) and self.subject.isModified():
            question = f"Change the subject of the recording under way to '{name}'?"
            dialogs.confirm(self, question, "Change", send)
        elif self._recorders() and self.subject.isModified():
            send()

    def _add_note(self) -> None:
        def done(_: object) -> None:
            self._context.notify(f"Noted: {text}")
            if self.note.text().strip() == text:  # it stays until it is stored
                self.note.clear()

        if (text := self.note.text().strip()) and not self._busy:
            self._send("store the note", self._recorders(recording=True), done, note={"text": text})

    def _started(self, answer: RecorderAnswer) -> None:
        self._sent()
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(answer["path"])
        if "warning" not in answer:  # which the banner shows
            self._context.notify(f"Recording to {answer['path']} (copied)")

    def _stopped(self, answer: RecorderAnswer) -> None:
        if "warning" not in answer:
            self._context.notify(f"Recorded {answer['path']}, with {answer['gaps']} gaps")

    def _sent(self, _: object = None) -> None:
        self._busy = False
        self.subject.setModified(False)

    def _failed(self, why: str) -> None:
        self._busy = False
        self._context.raise_alarm(why)

    def _send(
        self,
        doing: str,
        recorders: list[Recorder],
        done: Callable[[RecorderAnswer], None],
        **commands: Fields,
    ) -> None:
        """Send the commands to each recorder, even if one fails. `done` gets the first's answer."""

        def work() -> RecorderAnswer:
            answers, problems, ask = [], [], partial(self._context.ask, RecorderAnswer)
            for name, _, _ in recorders:
                try:
                    answers += [ask(name, command, **own) for command, own in commands.items()][-1:]
                except RigstreamError as error:
                    problems.append(f"{name}: {error}")
            if problems or not answers:
                raise RigstreamError("; ".join(problems) or "no recorder is there for it")
            return answers[0]

        def finished(answer: RecorderAnswer) -> None:
            self._busy = False
            done(answer)

        self._busy = True
        self._context.run(doing, work, finished, self._failed)


def _this_host() -> str:
    return socket.gethostname()[:NAME_CHARACTERS]


def _lasting(seconds: float | None) -> str:
    if not seconds:
        return ""
    size, unit = (
        (60, "min") if seconds < 7200 else (3600, "h") if seconds < 3e5 else (86400, "days")
    )
    return f" ({seconds // size:.0f} {unit})"
