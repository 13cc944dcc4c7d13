"""What a check found, as a record. Records are merged, and become words last."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

MOST_NAMES = 4


@dataclass(frozen=True)
class Measured:
    """A figure that may differ between quantiles or imputations. Merged ones are a range."""

    low: float
    high: float

    def __format__(self, spec: str) -> str:
        ends = dict.fromkeys(format(end, spec) for end in (self.low, self.high))
        return " to ".join(ends)

    def merged(self, other: Measured) -> Measured:
        return Measured(min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True)
class Names:
    """The terms that a finding concerns, each as it is printed. Merged ones are their union."""

    items: tuple[str, ...]

    def __format__(self, spec: str) -> str:
        shown = ", ".join(self.items[:MOST_NAMES])
        others = len(self.items) - MOST_NAMES
        return f"{shown} and {others} more" if others > 0 else shown

    def merged(self, other: Names) -> Names:
        return Names(tuple(dict.fromkeys(self.items + other.items)))


@dataclass(frozen=True)
class Aside:
    """Words that can be spared. They stay only where all the merged findings have the same."""

    words: str

    def __format__(self, spec: str) -> str:
        return self.words

    def merged(self, other: Aside) -> Aside:
        return self if self == other else Aside("")


def measured(value: float) -> Measured:
    return Measured(float(value), float(value))


def named(terms: Iterable[object]) -> Names:
    return Names(tuple(repr(str(term)) for term in terms))


@dataclass(frozen=True, eq=False)
class Note:
    """A sentence with gaps, and the facts that fill them.

    Two notes merge if they differ only in facts of the three kinds above. Any other fact, such as
    a number in the advice, keeps them apart.
    """

    template: str
    facts: Mapping[str, Hashable]

    @property
    def kind(self) -> Hashable:
        firm = [
            (name, fact)
            for name, fact in self.facts.items()
            if not isinstance(fact, Measured | Names | Aside)
        ]
        return self.template, *firm

    def merged(self, other: Note) -> Note:
        facts = {
            name: fact.merged(other.facts[name])  # type: ignore[arg-type]
            if isinstance(fact, Measured | Names | Aside)
            else fact
            for name, fact in self.facts.items()
        }
        return Note(self.template, facts)

    @property
    def words(self) -> str:
        return self.template.format_map(self.facts)


def note(template: str, **facts: Hashable) -> Note:
    return Note(template, facts)


def quoted(words: str) -> Note | None:
    """Return words that were finished elsewhere, such as an estimator's, unless there are none."""
    return note("{words}", words=words) if words else None


def joined(notes: Sequence[Note]) -> Note | None:
    """Return several notes of one check as one."""
    return notes[0] if len(notes) == 1 else quoted(" ".join(each.words for each in notes))
