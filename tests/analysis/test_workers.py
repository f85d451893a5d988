import json
import os
import signal
import socket
import threading

import numpy as np
import pytest
from shortcuts import empty_pictures, for_good, rough_fits
from small_analysis import TINY
from typer.testing import CliRunner

from d0recoil import Analysis, AnalysisWarning, InputError
from d0recoil.analysis import w_simulation, workers
from d0recoil.analysis.demo import write_demo
from d0recoil.analysis.workers import open_workers
from d0recoil.cli import app
from d0recoil.errors import warn
from d0recoil.parsing.values import Units

distributed = pytest.importorskip("distributed")

# Samples this small get warnings, which the results hold and the tests compare.
pytestmark = pytest.mark.filterwarnings("ignore::d0recoil.AnalysisWarning")
SETTINGS = TINY + "mass_pt = [30, 48]\n"


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    path = write_demo(tmp_path_factory.mktemp("workers"), z_events=1000, w_events=3000)
    path.write_text(path.read_text("utf-8") + SETTINGS, "utf-8")
    with pytest.MonkeyPatch.context() as patch, rough_fits(), empty_pictures():
        patch.setattr(w_simulation, "TASK", 20_000)  # many tasks from few events
        yield path


@pytest.fixture(scope="module")
def one_thread(settings):
    result = Analysis.from_toml(settings).run(workers=1)
    assert result.fits["mass_mt"].uncertainties["recoil_statistics"] > 0
    return result


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        connected.run(for_good, rough_fits)
        yield connected


def assert_identical(found, expected):
    assert found.to_dict() == expected.to_dict()
    np.testing.assert_array_equal(found.library.hist.values(), expected.library.hist.values())
    np.testing.assert_array_equal(found.templates.matrix("mt"), expected.templates.matrix("mt"))


def test_two_threads_give_the_same_result(settings, one_thread):
    assert_identical(Analysis.from_toml(settings).run(workers=2), one_thread)


def test_a_cluster_that_loses_a_worker_gives_the_same_result(settings, one_thread, client):
    processes, lost = client.run(os.getpid), []
    for nanny in client.cluster.workers.values():
        nanny.close_gracefully()  # so it starts no other worker, which would take seconds

    def progress(label, done, total):
        if label == "Templates" and done == 3:
            assert total == 10
            held = client.has_what()
            lost.append(max(held, key=lambda address: len(held[address])))
            os.kill(processes[lost[0]], signal.SIGTERM)

    result = Analysis.from_toml(settings).run(scheduler=client, progress=progress)
    assert lost[0] not in client.nthreads()
    assert_identical(result, one_thread)


def test_with_the_address_of_a_cluster_no_event_passes_through_the_client(
    settings, one_thread, client, tmp_path, monkeypatch
):
    def refuse(*_, **__):
        raise AssertionError("The client touched events.")

    # The workers are other processes, where these stay whole.
    monkeypatch.setattr("uproot.open", refuse)
    monkeypatch.setattr("d0recoil.analysis.passes.FirstEvents.__init__", refuse)
    arguments = ["run", str(settings), "--out", str(tmp_path)]
    with distributed.get_task_stream(client) as stream:
        outcome = CliRunner().invoke(app, [*arguments, "--scheduler", client.scheduler.address])
    assert outcome.exit_code == 0, outcome.output
    assert len(stream.data) > 20
    expected = json.loads(json.dumps(one_thread.to_dict()))
    assert json.loads((tmp_path / "result.json").read_text()) == expected


def test_a_warning_on_a_worker_reaches_the_user(client):
    with open_workers(scheduler=client) as pool, pytest.warns(AnalysisWarning, match="from afar"):
        list(pool.map("Warning", warn, ["from afar"]))


def test_a_mistake_found_on_a_worker_arrives_as_itself(client):
    with open_workers(scheduler=client) as pool, pytest.raises(InputError, match="furlong"):
        list(pool.map("Units", Units, ["GeV", "furlong"]))
    assert client.status == "running"


def test_results_keep_the_order_of_their_tasks():
    second_is_done = threading.Event()

    def job(number):
        assert second_is_done.wait(60) if number == 0 else second_is_done.set() is None
        return number

    with open_workers(2) as pool:
        assert list(pool.map("Order", job, range(9))) == list(range(9))


@pytest.mark.parametrize("address", ["", "nonsense://127.0.0.1:x", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_a_clear_error(settings, tmp_path, address):
    arguments = ["run", str(settings), "--out", str(tmp_path / "out"), "--scheduler", address]
    outcome = CliRunner().invoke(app, arguments)
    assert outcome.exit_code == 2, outcome.exception
    assert f"scheduler {address!r} cannot be used" in outcome.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("listening", [False, True])
def test_a_port_with_no_scheduler_is_a_clear_error(monkeypatch, listening):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listening:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match="Check its address"), open_workers(scheduler=address):
            pass


def test_the_web_port_of_a_scheduler_is_a_clear_error(monkeypatch, client):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.5)
    address = f"tcp://127.0.0.1:{client.cluster.scheduler.http_server.port}"
    with pytest.raises(InputError, match="Check its address"), open_workers(scheduler=address):
        pass


def test_threads_and_a_scheduler_exclude_each_other(client):
    with pytest.raises(InputError, match="not both"), open_workers(2, client):
        pass
