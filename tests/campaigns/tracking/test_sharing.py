"""A store that several folders share, and servers with passwords and limits."""

import http.server
import shutil
import socket
import threading
import urllib.request
from contextlib import chdir
from itertools import count

import pytest

import analysis
from campaigns import CampaignError, ConfigError, manage, sync, tracking
from campaigns.tracking import _requests
from tests.campaigns.own_code.levels import project
from tests.support import assert_logged, campaign, client_of, free_port, mlflow_server, runs_of, write


@pytest.fixture
def shared(folder, new_folder, monkeypatch):
    """The working folder has logged 20 trials to its store. Return a second folder, which logs to that store too."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/mlflow.db")
    campaign(trials=20)
    return new_folder()


def logged_trials(folder, name="default"):
    return sorted(run.data.metrics["trials"] for run in runs_of(folder, name))


def test_each_folder_keeps_and_reads_its_own_run(folder, shared, tmp_path):
    with chdir(shared):
        campaign(trials=5)
        assert analysis.gather("default")["trials"].tolist() == [5]
    campaign(trials=20)
    assert logged_trials(folder) == [5, 20]
    assert analysis.gather("default")["trials"].tolist() == [20]
    with chdir(tmp_path):
        assert analysis.gather("default")["trials"].tolist() == [20]

    shutil.rmtree("results")
    campaign(trials=3)
    assert logged_trials(folder) == [3, 5]


@pytest.mark.parametrize("words", ["drop default algo=arbp --yes", "delete default --yes", "rename default mine"])
def test_manage_leaves_the_other_folders_run(folder, shared, words, capsys):
    with chdir(shared):
        campaign(trials=5)
        assert manage.main(["list"]) == 0
        assert "agrees" in capsys.readouterr().out
        assert manage.main(words.split()) == 0
    assert_logged(folder)
    if "rename" in words:
        assert logged_trials(folder, "mine") == [5]


def test_a_folder_continues_its_run_from_another_node_and_an_older_copy_does_not_replace_it(
    folder, shared, tmp_path, monkeypatch
):
    with chdir(shared):
        campaign(trials=5)
        copy = shutil.copytree(shared, tmp_path / "copy")
        monkeypatch.setattr(socket, "gethostname", lambda: "another node")
        campaign(trials=8)
    assert logged_trials(folder) == [8, 20]
    with chdir(copy):
        assert sync.main(["default"]) == 0
    assert logged_trials(folder) == [5, 8, 20]


def test_experiments_are_found_on_any_page(folder, monkeypatch):
    monkeypatch.setattr(tracking, "_EXPERIMENTS_PER_PAGE", 2)
    client = client_of(folder)
    for name in "abcde":
        client.create_experiment(name)
    assert sorted(tracking.campaigns_in(client)) == list("abcde")


def test_settings_of_any_length_come_back_whole(folder):
    project(folder, "def own(problem, text=''):\n    return constant(problem, 0)")
    text = "é, " * 4000 + "end"
    write(folder, "algo/own.yaml", f"estimator: mine.py:own\noptions:\n  text: '{text}'")
    for trials in (2, 4):
        campaign(algo="own", trials=trials, config_dir=".")
    assert analysis.gather("default")["options.text"].item() == text
    client, (run,) = client_of(folder), runs_of(folder)
    assert len(tracking.all_runs(client, run.info.experiment_id, deleted_too=True)) == 1

    client.delete_tag(run.info.run_id, "msgamp.settings.part2")  # as earlier releases logged it
    with pytest.raises(CampaignError, match=r"campaigns\.sync"):
        analysis.gather("default")
    assert sync.main(["default"]) == 0
    assert analysis.gather("default")["options.text"].item() == text


@pytest.mark.parametrize("password", ["secret", "first@second", "first/second", "first second", "123/a@second:third"])
def test_no_part_of_a_password_is_shown(folder, password, capsys, monkeypatch):
    campaign(trials=1)
    address = f"127.0.0.1:{free_port()}"
    assert tracking.shown(f"at postgresql://me:{password}@{address}/db") == f"at postgresql://***@{address}/db"
    # The user's name is a loopback address too, since a library may take it for the host.
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{password}@{address}")
    assert sync.main(["default"]) in (1, 2)
    told = capsys.readouterr().err
    assert address in told
    assert not any(word in told for word in ("secret", "first", "second", "third"))


def test_a_path_is_no_password_and_an_unescaped_slash_is_explained():
    assert tracking.shown("sqlite:////home/me@work/mlflow.db") == "sqlite:////home/me@work/mlflow.db"
    assert tracking.shown("postgresql://db/runs?password=secret&ssl=1") == "postgresql://db/runs?password=***&ssl=1"
    with pytest.raises(ConfigError, match="%2F"):
        tracking.tracking_uri("http://me:a/b@127.0.0.1")


@pytest.mark.slow
def test_a_server_that_limits_the_rate_gets_everything(folder, new_folder, monkeypatch):
    campaign(trials=3)
    monkeypatch.setattr(_requests, "_PAUSES", (0.01,) * 8)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")
    calls = count()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    class Limiter(http.server.BaseHTTPRequestHandler):
        """Passes one call in six to the real server."""

        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, content = 429, b"slow down"
            if next(calls) % 6 == 5:
                headers = {"Content-Type": self.headers.get("Content-Type", "application/json")}
                try:
                    response = direct.open(urllib.request.Request(uri + self.path, body, headers, method=self.command))
                except urllib.error.HTTPError as error:
                    response = error
                status, content = response.status, response.read()
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PUT = answer

    with mlflow_server(new_folder(), free_port()) as uri, http.server.HTTPServer(("127.0.0.1", 0), Limiter) as limiter:
        threading.Thread(target=limiter.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{limiter.server_port}")
        status = sync.main(["default"])
        limiter.shutdown()
        assert status == 0
        assert_logged(folder, uri=uri)
