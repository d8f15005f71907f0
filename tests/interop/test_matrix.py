"""An unmodified Synapse pushes a room's messages through the gateway to a Web Push device."""

import base64
import json
import sys
import uuid

import pytest
import requests
from conftest import PATIENCE, eventually, example, running
from websockets.sync.client import connect

PAGE = "docs/matrix.md"
CLIENT_API = "http://127.0.0.1:8008/_matrix/client/v3"

HOMESERVER = """
server_name: localhost
report_stats: false
listeners: [{port: 8008, bind_addresses: [127.0.0.1], type: http, resources: [{names: [client]}]}]
database: {name: sqlite3, args: {database: ":memory:"}}
signing_key: ed25519 test AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
macaroon_secret_key: test
trusted_key_servers: []
enable_media_repo: false
enable_registration: true
enable_registration_without_verification: true
bcrypt_rounds: 4
"""


@pytest.fixture
def synapse(tmp_path):
    (tmp_path / "homeserver.yaml").write_text(HOMESERVER + example(PAGE, "ip_range_whitelist"))
    command = [sys.executable, "-m", "synapse.app.homeserver", "-c", "homeserver.yaml"]
    with running(tmp_path, "synapse.log", *command) as log:
        try:
            eventually("Synapse listens", lambda: "Synapse now listening" in log())
            yield
        finally:
            print(log())


class User:
    def __init__(self, name):
        self.headers = {}
        account = self.call("POST", "register", username=name, password=name, auth={"type": "m.login.dummy"})
        self.headers = {"Authorization": f"Bearer {account['access_token']}"}

    def call(self, method, path, **fields):
        url = f"{CLIENT_API}/{path}"
        response = requests.request(method, url, json=fields, headers=self.headers, timeout=PATIENCE)
        assert response.ok, response.text
        return response.json()

    def say(self, room, text, **more):
        path = f"rooms/{room}/send/m.room.message/{uuid.uuid4()}"
        return self.call("PUT", path, msgtype="m.text", body=text, **more)["event_id"]


def call(device, message_type, **fields):
    device.send(json.dumps({"messageType": message_type, **fields}))
    return json.loads(device.recv(PATIENCE))


def next_notification(device):
    frame = json.loads(device.recv(PATIENCE))
    assert frame["headers"] == {"encoding": "aes128gcm"}
    notification = json.loads(base64.urlsafe_b64decode(frame["data"] + "=="))["notification"]
    assert "devices" not in notification
    return notification


def test_synapse_pushes_messages_and_deletes_the_pusher_of_a_device_that_unsubscribed(server, synapse):
    alice, bob = User("alice"), User("bob")
    room = alice.call("POST", "createRoom", preset="public_chat")["room_id"]
    bob.call("POST", f"join/{room}")
    pusher, channel = json.loads(example(PAGE, '"kind": "http"')), str(uuid.uuid4())
    assert requests.get(pusher["data"]["url"]).json() == {"unifiedpush": {"gateway": "matrix"}}

    with connect(server.url.replace("http", "ws")) as device:
        call(device, "hello", use_webpush=True)
        pusher["pushkey"] = call(device, "register", channelID=channel)["pushEndpoint"]
        bob.call("POST", "pushers/set", **pusher)
        event = alice.say(room, "Hello")
        ids = {"event_id": event, "room_id": room, "counts": {"unread": 1}, "prio": "high"}
        assert next_notification(device) == ids

        del pusher["data"]["format"]
        bob.call("POST", "pushers/set", **pusher)
        alice.say(room, "ünïcödé 🚀")
        assert next_notification(device)["content"] == {"msgtype": "m.text", "body": "ünïcödé 🚀"}
        for awkward in [{"long": "x" * 5000}, {"deep": json.loads("[" * 70 + "]" * 70)}]:
            event = alice.say(room, "Hello", **awkward)
            notification = next_notification(device)
            assert (notification["event_id"], notification["sender"]) == (event, "@alice:localhost")
            assert "content" not in notification

        assert len(bob.call("GET", "pushers")["pushers"]) == 1
        call(device, "unregister", channelID=channel)
    alice.say(room, "Too late")
    eventually("Synapse deletes the pusher", lambda: not bob.call("GET", "pushers")["pushers"])
