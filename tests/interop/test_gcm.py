"""Libraries that were written for Google's servers, with Python's websockets as the device."""

import json
import os
import sys
from pathlib import Path

import gcm
import pyfcm
import pytest
from conftest import PATIENCE, Server, eventually, example, run, running
from websockets.sync.client import connect

PAGE = "docs/gcm.md"
KEY = "a-long-random-key"
AWKWARD = "<&>\"']]>é\uffff"


class Device:
    def __init__(self, socket):
        self.socket = socket
        for text in ["HELO:v1:600", "AUTH:"]:
            socket.send(text)
            socket.recv(PATIENCE)
        self.id = self.ask("register", sender="123", category="com.example.app")["registration_id"]

    def tell(self, message_type, **fields):
        self.socket.send("OUT:GCM:1:" + json.dumps({"messageType": message_type, **fields}))

    def hear(self):
        return json.loads(self.socket.recv(PATIENCE).removeprefix("INC:GCM:"))

    def ask(self, message_type, **fields):
        self.tell(message_type, **fields)
        return self.hear()

    def take(self):
        message = self.hear()
        self.tell("ack", message_id=message["message_id"])
        return message


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path, Server.url, example(PAGE, "[[gcm.senders]]"))
    yield server
    server.kill()


@pytest.fixture
def device(server):
    with connect("ws://127.0.0.1:8080", proxy=None) as socket:
        yield Device(socket)


def slixmpp(server, to):
    command = [sys.executable, "-W", "ignore", "-c", example(PAGE, "import slixmpp"), to]
    return running(server.folder, "printed", *command, SSL_CERT_FILE=str(server.certificate))


def xmpp_client(server, to):
    message = {"to": to, "message_id": "m1", "data": {"hello": "world"}, "delivery_receipt_requested": True}
    command = ["node", "--no-warnings", Path(__file__).with_name("xmpp_sender.cjs"), json.dumps(message)]
    variables = {"NODE_EXTRA_CA_CERTS": str(server.certificate), "NODE_PATH": os.environ["NODE_PATH"]}
    return running(server.folder, "printed", *command, **variables)


def messages(printed, count):
    eventually(f"{count} messages have come", lambda: printed().count("\n") >= count)
    return [json.loads(line) for line in printed().split("\n")[:-1]]


@pytest.mark.parametrize("sender", [slixmpp, xmpp_client])
def test_an_xmpp_library_sends_and_gets_every_kind_of_answer(server, device, sender):
    with sender(server, device.id) as printed:
        assert messages(printed, 1) == [{"message_type": "ack", "from": device.id, "message_id": "m1"}]
        assert device.take()["data"] == {"hello": "world"}
        device.tell("upstream", registration_id=device.id, message_id="u1", data={"text": AWKWARD})
        _, receipt, upstream = messages(printed, 3)
        assert (receipt["message_type"], receipt["data"]["original_message_id"]) == ("receipt", "m1")
        assert (upstream["from"], upstream["data"]) == (device.id, {"text": AWKWARD})
        eventually("both are cleared", lambda: server.metric('xmpp_stanzas_total{kind="upstream_ack"}') == 2)

    with sender(server, "junk") as printed:
        [nack] = messages(printed, 1)
        assert (nack["message_type"], nack["error"]) == ("nack", "BAD_REGISTRATION")


def test_python_gcm_sends_json_forms_and_topics(server, device):
    client = gcm.GCM(KEY)
    client.url = f"{server.url}/gcm/send"
    answer = client.json_request(registration_ids=[device.id, "junk"], data={"n": AWKWARD}, time_to_live=60)
    assert (list(answer["success"]), answer["errors"]) == ([device.id], {"InvalidRegistration": ["junk"]})
    client.plaintext_request(registration_id=device.id, data={"n": AWKWARD}, delay_while_idle=True)
    assert [device.take()["data"], device.take()["data"]] == [{"n": AWKWARD}] * 2

    assert device.ask("subscribe", registration_id=device.id, topic="news")["status"] == 200
    assert client.send_topic_message(topic="news", data={"n": "all"}) > 0
    assert device.take()["from"] == "/topics/news"
    assert device.ask("unregister", registration_id=device.id)["status"] == 200
    with pytest.raises(gcm.gcm.GCMNotRegisteredException):
        client.plaintext_request(registration_id=device.id, data={})


def test_pyfcm_sends_to_one_to_several_and_to_a_topic(server, device):
    client, stranger = pyfcm.FCMNotification(KEY), pyfcm.FCMNotification("another key")
    client.FCM_END_POINT = stranger.FCM_END_POINT = f"{server.url}/fcm/send"
    assert client.notify_single_device(device.id, message_title="Hi", message_body=AWKWARD)["success"] == 1
    assert device.take()["notification"] == {"title": "Hi", "body": AWKWARD}
    answer = client.multiple_devices_data_message(["junk", device.id], data_message={"n": 1})
    assert (answer["success"], answer["results"][0]) == (1, {"error": "InvalidRegistration"})
    assert device.take()["data"] == {"n": "1"}

    assert device.ask("subscribe", registration_id=device.id, topic="news")["status"] == 200
    assert client.notify_topic_subscribers("news", message_body="all")["topic_message_id"] > 0
    assert device.take()["notification"] == {"body": "all"}
    with pytest.raises(pyfcm.errors.AuthenticationError):
        stranger.notify_single_device(device.id, message_body="no")


def test_fcm_push_sends_and_knows_a_wrong_key_for_what_it_is(server, device):
    def send(key, to):
        message = json.dumps({"to": to, "data": {"n": AWKWARD}})
        variables = {**os.environ, "NODE_EXTRA_CA_CERTS": str(server.certificate)}
        return run("node", Path(__file__).with_name("fcm_sender.cjs"), key, message, env=variables).strip()

    assert json.loads(send(KEY, device.id))["success"] == 1
    assert device.take()["data"] == {"n": AWKWARD}
    assert send(KEY, "junk") == "InvalidRegistration"
    assert send("another key", device.id) == "NotAuthorizedError"


def test_the_manuals_curl_line_sends(device):
    printed = run("sh", "-ec", example(PAGE, "curl"), env={**os.environ, "ID": device.id})
    assert (json.loads(printed)["success"], device.take()["data"]) == (1, {"hello": "world"})
