import functools
import http.server
import tarfile
import threading

import pytest
import scipy.io

import calsolve
from calsolve.inference.studies import heating_loss
from calsolve.linalg import poisson


@pytest.fixture(autouse=True)
def mirror(tmp_path, monkeypatch):
    """A collection on loopback that holds bcsstm07 alone. Yields the paths that were requested."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site/HB").mkdir(parents=True)
    scipy.io.mmwrite("stand-in.mtx", poisson(20))
    with tarfile.open("site/HB/bcsstm07.tar.gz", "w:gz") as archive:
        archive.add("stand-in.mtx", "bcsstm07/bcsstm07.mtx")
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *args):
            requests.append(self.path)

    handler = functools.partial(Handler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("CALSOLVE_COLLECTION_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "*")
        yield requests
        server.shutdown()


@pytest.mark.slow
def test_missing_matrices_are_reported_and_the_rest_is_drawn(mirror):
    files, notes = calsolve.reproduce(quick=True)
    assert {file.name for file in files} == {
        f"figure{i}.{suffix}" for i in (3, 4, 5, 6) for suffix in ("png", "csv")
    }
    assert all(file.stat().st_size > 500 for file in files)
    assert [note.split()[0] for note in notes] == ["bcsstm07", "shallow_water2"]
    assert mirror == []


def test_download_happens_once(mirror):
    for _ in range(2):
        assert len(calsolve.reproduce("figure2", download=True).files) == 2
    assert mirror == ["/HB/bcsstm07.tar.gz"]


@pytest.mark.slow
def test_a_stand_in_is_labelled_and_a_failed_download_reported(tmp_path):
    (tmp_path / "stand-in.mtx").rename("shallow_water1.mtx")
    files, notes = calsolve.reproduce("figure5", quick=True, matrices=".", download=True)
    assert "404" in notes[0]
    assert "shallow_water1 (for shallow_water2)" in files[1].read_text()


@pytest.mark.slow
def test_an_interrupted_run_resumes(monkeypatch):
    computed, real = [], heating_loss.losses

    def losses(problem, calibration, m, seed):
        computed.append(m)
        if computed == [5, 5, 8]:  # each part has two bands
            raise KeyboardInterrupt
        return real(problem, calibration, m, seed, 30)

    monkeypatch.setattr(heating_loss, "losses", losses)
    with pytest.raises(KeyboardInterrupt):
        calsolve.reproduce("figure6", quick=True)
    calsolve.reproduce("figure6", quick=True)
    assert computed == [5, 5, 8, 8, 8, 12, 12]
