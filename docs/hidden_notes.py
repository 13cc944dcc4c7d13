"""No worked page may hide a note that one of its own fits gives. The doctest build checks that."""

import warnings
from pathlib import Path

import qmixed

RESULTS = (
    qmixed.Results,
    qmixed.ResultsCollection,
    qmixed.PooledResults,
    qmixed.Chart,
    qmixed.QuantileEffects,
)
OPENING = 9  # words, by which a note is known


def hidden_notes(variables, text):
    """Return the notes of a page's fits whose opening words are not on the page."""
    text = " ".join(text.split())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = [
            (name, note)
            for name, value in variables.items()
            if isinstance(value, RESULTS) and not name.startswith("_")
            for note in value.summary().notes
        ]
    return [
        f"{name}: {note}"
        for name, note in notes
        if " ".join(note.split()[:OPENING]) not in text and "summary(compact" not in note
    ]


def require_shown(variables, page):
    path = Path(__file__).with_name(f"{page}.rst")
    hidden = hidden_notes(variables, path.read_text(encoding="utf-8"))
    assert not hidden, "\n".join(hidden)
