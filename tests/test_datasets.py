"""Bundled data, and the one download."""

import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pooch
import pytest
from support import data_file

from qmixed import StorageError, datasets


@pytest.mark.parametrize(
    "name",
    [
        "engel",
        "epil",
        "pastes",
        "penicillin",
        "sleepstudy",
        "rats",
        "orthodont",
        "bodyweight",
        "mathachieve",
    ],
)
def test_bundled_data_match_an_independent_copy(name):
    ours, theirs = getattr(datasets, f"load_{name}")(), pd.read_csv(data_file(f"{name}.csv"))
    for column in theirs.select_dtypes("number").columns.intersection(
        ours.select_dtypes("number").columns
    ):
        assert sorted(ours[column]) == pytest.approx(sorted(theirs[column]))
    assert len(ours) == len(theirs)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a folder on loopback, in place of the public address."""
    folder, requests = tmp_path / "served", []
    folder.mkdir()

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *arguments):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        monkeypatch.setattr(
            datasets, "_CHOLESTEROL_URL", f"http://127.0.0.1:{running.server_port}/Cholesterol.txt"
        )
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("QMIXED_DATA", raising=False)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield folder, requests, running
        running.shutdown()


def test_path_and_environment_come_first(server, monkeypatch):
    file = data_file("Cholesterol.txt")
    table = datasets.load_cholesterol(path=file)
    assert list(table) == ["newid", "ID", "cholst", "sex", "age", "year"] and len(table) == 1044
    monkeypatch.setenv("QMIXED_DATA", str(file.parent))
    assert datasets.load_cholesterol().equals(table) and not server[1]


def test_it_is_downloaded_once(server):
    (server[0] / "Cholesterol.txt").write_bytes(data_file("Cholesterol.txt").read_bytes())
    assert datasets.load_cholesterol().equals(datasets.load_cholesterol())
    assert server[1] == ["/Cholesterol.txt"]


def test_a_wrong_file_is_refused(server, tmp_path):
    (server[0] / "Cholesterol.txt").write_text("something else")
    for path in (None, server[0]):
        with pytest.raises(StorageError, match="SHA-256"):
            datasets.load_cholesterol(path)
    assert not list((tmp_path / "cache").iterdir())


def test_offline_it_says_what_to_do(server):
    server[2].shutdown()
    server[2].server_close()
    with pytest.raises(StorageError, match=r"Fetch http.*save it as .*cache.*QMIXED_DATA"):
        datasets.load_cholesterol()
