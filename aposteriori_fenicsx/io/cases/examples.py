"""The case files and decks that come with the package."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Example:
    """A case file or a deck, whose first line is a comment that sums it up."""

    path: Path
    text: str

    @property
    def summary(self) -> str:
        """One sentence."""
        return self.text.partition("\n")[0].lstrip("#- ")


def examples() -> dict[str, Example]:
    """By name."""
    paths = sorted(Path(__file__).with_name("builtin").glob("*.*"))
    return {path.stem: Example(path, path.read_text("utf-8")) for path in paths}
