"""The README and the manual, and a reader who types their commands."""

import re
import shlex
from collections import Counter

from support.rig import PROJECT, wait_until

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
SPEED, SECONDS = 10, 8  # of the source, and how much of it goes by after each block


def name_of(page):
    return page.relative_to(PROJECT).as_posix()


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)
    return [(language, text) for language, text in found if language in languages]


def commands(text):
    """The arguments of each line that calls rigstream."""
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["rigstream"]]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.M)
    counts = Counter(re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings)
    return {*counts, *(f"{name}-{n}" for name, count in counts.items() for n in range(1, count))}


class Reader:
    """Types what a page says, on a test's own port, and with the source sped up."""

    def __init__(self, rig):
        self._rig, self._running, self._unpaced = rig, [], False
        self.printed = ""

    def follow(self, page):
        for language, text in blocks(page, "sh", "csv"):
            if language == "csv":
                (self._rig.folder / "groups.csv").write_text(text, "utf-8")
                continue
            for words in commands(text):
                self._type(words)
            if self._unpaced:
                self._see_the_end()
            elif len(self._running) > 1:  # a daemon alone is still waiting for its services
                self._rig.runs_for(SECONDS)
        assert not self._running, "the page leaves its rig running"

    def _type(self, words):
        rig, command = self._rig, words[0]
        words = [str(rig.address) if word in ("rig-pc", "0.0.0.0:5750") else word for word in words]
        is_live = len(words) == 1 or words[1].startswith("-")
        if command == "view":  # a window waits for its user; tests/clients/gui is that user
            return
        if command == "acquire":
            self._unpaced = "--speed" in words
            rig.key = rig.folder / "keys/control.key" if "--key" in words else None
            paced = words if self._unpaced else [*words, "--speed", SPEED]
            self._running.append(rig.command(*paced).says("serving"))
        elif command in ("record", "peth", "trigger") and is_live:
            self._running.append(rig.command(*words).says("attached"))
        else:
            self.printed += rig.command(*words).finishes().out
            if words[:3] == ["command", "acquire", "quit"]:
                self._see_the_end()

    def _see_the_end(self):
        wait_until(lambda: not any(each.running for each in self._running), "the rig's end", 120)
        self.printed += "".join(each.finishes().out for each in self._running)
        self._running, self._unpaced = [], False
