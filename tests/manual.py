"""The manual's code blocks, found by the heading of their section."""

import re
import shlex
from pathlib import Path

from cosim.cli import main

ROOT = Path(__file__).parents[1]


def sections(page):
    """The text under each second-level heading of a page, subsections included."""
    _, *parts = re.split(
        r"^## (.*)\n", (ROOT / "docs" / f"{page}.md").read_text("utf-8"), flags=re.M
    )
    return dict(zip(parts[::2], parts[1::2], strict=True))


class Excerpt:
    """Some sections of a page, or with no heading all of them."""

    def __init__(self, page, *headings):
        found = sections(page)
        self.text = "".join(found[heading] for heading in headings or found)

    def blocks(self, language):
        return re.findall(rf"```{language}\n(.*?)```", self.text, re.S)

    def save_files(self):
        """Write each block that the reader is told to save into the current folder."""
        for name, text in re.findall(r"as `(\S+)`:\n\n```\w+\n(.*?)```", self.text, re.S):
            Path(name).write_text(text, "utf-8")

    def run_commands(self):
        """Save the files, and hold each command to the exit status that its comment gives."""
        self.save_files()
        lines = "".join(self.blocks("sh")).splitlines()
        assert lines
        for line in lines:
            assert main(shlex.split(line, comments=True)[1:]) == ("# exits 1" in line), line

    def run_python(self):
        """Run the first Python example, and return its variables."""
        names = {}
        exec(self.blocks("python")[0], names)
        return names
