"""Downloads of example data, from a server on 127.0.0.1 only."""

import hashlib
import socket
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import xarray as xr

from xda import tutorial

pytestmark = pytest.mark.usefixtures("server")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(self.server.body)))
        self.end_headers()
        self.wfile.write(self.server.body[: self.server.cut])

    def log_message(self, *args):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(tmp_path, cache, monkeypatch):
    xr.Dataset({"Nino34": ("time", [0.5, 1.5])}).to_netcdf(tmp_path / "served.nc")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.status, server.cut = [], 200, None
        server.body = (tmp_path / "served.nc").read_bytes()
        digest = hashlib.sha256(server.body).hexdigest()
        source = replace(tutorial._SOURCES["climate_indices"], sha256=digest)
        monkeypatch.setitem(tutorial._SOURCES, "climate_indices", source)
        monkeypatch.setattr(tutorial, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_file_is_downloaded_once_and_credited(server):
    for _ in range(2):
        with tutorial.open_dataset("climate_indices") as ds:
            assert ds.Nino34.values.tolist() == [0.5, 1.5]
            assert "Zhao" in ds.attrs["credit"]
    assert server.asked == ["/" + tutorial._SOURCES["climate_indices"].address]


def test_a_damaged_cache_is_replaced(server):
    tutorial.fetch("climate_indices").write_bytes(b"half")
    assert tutorial.fetch("climate_indices").read_bytes() == server.body


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ({"body": b"<html>Log in</html>"}, ValueError, "pinned hash"),
        ({"status": 404}, OSError, "404"),
        ({"cut": 100}, (OSError, ValueError), "download"),
    ],
)
def test_a_failed_download_leaves_nothing(server, cache, fault, error, message):
    vars(server).update(fault)
    with pytest.raises(error, match=message):
        tutorial.fetch("climate_indices")
    assert not list(cache.iterdir())


def test_without_a_connection_the_cache_serves_or_the_message_says_what_to_do(monkeypatch):
    cached = tutorial.fetch("climate_indices")
    with socket.socket() as closed:  # bound and not listening, so that connections are refused
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(tutorial, "_HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert tutorial.fetch("climate_indices") == cached
        with pytest.raises(OSError, match=r"save it as .*argo_5900446_prof\.nc"):
            tutorial.fetch("argo")


def test_ostia_comes_from_a_package(server, monkeypatch):
    with tutorial.open_dataset("ostia", chunks={}) as ds:
        assert ds.surface_temperature.chunks is not None
    assert not server.asked
    monkeypatch.setitem(sys.modules, "iris_sample_data", None)
    with pytest.raises(ImportError, match=r"xarray-assimilate\[tutorial\]"):
        tutorial.open_dataset("ostia")


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="'ostia'"):
        tutorial.open_dataset("../sst")


@pytest.mark.parametrize("name", ["argo", "stations", "nino34", "aircraft"])
def test_the_real_files_have_their_pinned_hashes_and_open(name, server, real_file):
    server.body = real_file(tutorial._SOURCES[name].file).read_bytes()
    assert tutorial.open_dataset(name).sizes["obs"] > 500
