"""`tada watch --notify`, against a webhook and a mail server on loopback that accept, refuse or hang."""

import asyncio
import email.policy
import json
import shutil
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from aiosmtpd.controller import Controller

from tada_torch import TadaDetector
from tada_torch.cli import _notify, _watch, main

SECRET, NAME = "hunter2hunter2", "<b>heat</b> @everyone"
WATCH = ["watch", "pump.tada", "feed.csv", "--events", "--min-strength", "5", "--metrics", "pump.prom"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notify")
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2400, 2)), columns=["flow", NAME])
    TadaDetector(20, views="level").fit(frame[:2000]).save(folder / "pump.tada")
    frame.iloc[2100:2150, 1] += 30
    frame[2000:].to_csv(folder / "feed.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def in_own_folder(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv(_notify.URL_VARIABLE, raising=False)
    monkeypatch.setattr(_notify, "_FIRST_PAUSE_SECONDS", 0.02)


class Inbox:
    """It refuses so many messages first, and while it hangs it answers none."""

    def __init__(self):
        self.messages, self.refusals, self.hangs, self.ended = [], 0, False, threading.Event()

    def accepts(self, title, body):
        if self.hangs:
            self.ended.wait(60)
            return False
        self.refusals -= 1
        if self.refusals < 0:
            self.messages.append((title, body))
        return self.refusals < 0


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200 if inbox.accepts(sent["title"], sent["message"]) else 503)
            self.end_headers()

        def log_message(self, *_):
            pass

    inbox = Inbox()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        inbox.url = f"json://user:{SECRET}@127.0.0.1:{server.server_port}/{SECRET}"
        yield inbox
        inbox.ended.set()
        server.shutdown()


@pytest.fixture
def mail():
    class Handler:
        async def handle_DATA(self, server, session, envelope):
            message = email.message_from_bytes(envelope.content, policy=email.policy.default)
            parts = message["Subject"], message.get_body(("html", "plain")).get_content()
            return "250 OK" if await asyncio.to_thread(inbox.accepts, *parts) else "451 Later"

    inbox = Inbox()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Controller(Handler(), hostname="127.0.0.1", port=port, ready_timeout=60)
    server.start()
    inbox.url = f"mailto://127.0.0.1:{port}?from=tada@example.com&to={SECRET}@example.com&format=html"
    yield inbox
    inbox.ended.set()
    server.stop()


@pytest.fixture(params=["webhook", "mail"])
def inbox(request):
    return request.getfixturevalue(request.param)


def metric(name, receiver=1):
    line = f'tada_notifications_{name}{{monitor="pump",receiver="{receiver}"}} '
    return int(Path("pump.prom").read_text().partition(line)[2].split()[0])


def test_announced_events_arrive_in_order_after_a_refusal(inbox, capsys):
    inbox.refusals = 1
    assert main([*WATCH, "--notify", inbox.url]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 2
    assert [title for title, _ in inbox.messages] == ["pump: fault", "pump: fault ended"]
    body = inbox.messages[0][1]
    assert "@everyone" not in body
    assert ("&lt;b&gt;heat" if inbox.url.startswith("mail") else "<b>heat</b>") in body
    assert [metric(name) for name in ("sent_total", "failed_total", "waiting")] == [2, 1, 0]


@pytest.mark.parametrize("trouble", ["hangs", "refusals"])
def test_a_dead_receiver_delays_nothing_and_the_state_keeps_its_messages(
    inbox, trouble, monkeypatch, capsys, caplog
):
    caplog.set_level("DEBUG", "apprise")
    monkeypatch.setenv(_notify.URL_VARIABLE, inbox.url)
    setattr(inbox, trouble, 10**6)
    with monkeypatch.context() as patches:
        patches.setattr(_watch, "_LAST_DELIVERY_SECONDS", 0.3)
        assert main([*WATCH, "--state", "state"]) == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == metric("waiting") == 2
    assert "not delivered: 2" in err
    with zipfile.ZipFile("state") as state:
        assert (
            SECRET
            not in out + err + caplog.text + Path("pump.prom").read_text() + state.read("model.json").decode()
        )

    monkeypatch.delenv(_notify.URL_VARIABLE)
    assert main([*WATCH, "--state", "state"]) == 0
    assert "wait for a receiver that is not given" in capsys.readouterr().err
    setattr(inbox, trouble, 0)
    for sent in (2, 0):
        assert main([*WATCH, "--state", "state", "--notify", inbox.url]) == 0
        assert metric("sent_total") == sent
    # The first run's last attempt may have come through after all.
    assert list(dict(inbox.messages)) == ["pump: fault", "pump: fault ended"]


def test_a_full_queue_drops_its_oldest_and_holds_up_no_other_receiver(webhook, mail, monkeypatch):
    monkeypatch.setattr(_notify, "MOST_WAITING", 1)
    stuck = _notify.Receiver(1, lambda message: False, [])
    for number in range(3):
        stuck.add({"title": number})
    stuck.close()
    assert (stuck.waiting(), stuck.dropped) == ([{"title": 2}], 2)
    monkeypatch.setattr(_notify, "MOST_WAITING", 9)
    monkeypatch.setattr(_watch, "_LAST_DELIVERY_SECONDS", 3)
    mail.hangs = True
    assert main([*WATCH, "--notify", mail.url, "--notify", webhook.url]) == 0
    assert (metric("waiting", 1), len(webhook.messages)) == (2, 2)


def test_a_wrong_url_is_refused_without_being_shown(capsys):
    assert main([*WATCH, "--notify", f"nosuch://user:{SECRET}@127.0.0.1"]) == 1
    error = capsys.readouterr().err
    assert "URL number 1" in error and SECRET not in error
    for command in (WATCH, WATCH[:2], ["score", *WATCH[1:3]]):  # Each URL needs a flag of its own.
        with pytest.raises(SystemExit):
            main([*command, "--notify", "nosuch://a", f"nosuch://user:{SECRET}@127.0.0.1"])
        assert SECRET not in capsys.readouterr().err
