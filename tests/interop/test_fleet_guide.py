"""The commands of the manual's page on fleets, as they stand."""

import contextlib
import csv
import io
import json
import os
import sys
from pathlib import Path

import pytest
from conftest import Server, eventually, example, run, running

PAGE = "docs/fleets.md"
PATH = f"{Path(os.environ['ROUSE']).parent}:{Path(sys.executable).parent}:{os.environ['PATH']}"


class Reader:
    """Types the page's commands in one folder."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack

    def save(self, name, containing):
        (self.folder / name).write_text(example(PAGE, containing))

    def shell(self, script, **variables):
        return run("sh", "-ec", script, cwd=self.folder, env={"PATH": PATH, **variables})

    def type(self, containing, **variables):
        return self.shell(example(PAGE, containing), **variables)

    def terminal(self, name, script):
        return running(self.folder, name, "sh", "-c", script, PATH=PATH)

    def start(self, name, script, until):
        printed = self.stack.enter_context(self.terminal(name, script))
        expect(printed, until)
        return printed

    def devices(self):
        return list(csv.DictReader(io.StringIO(self.shell("rouse fleet devices --csv"))))


def expect(printed, text):
    try:
        eventually(f"it prints {text}", lambda: text in printed())
    except AssertionError as error:
        error.add_note(printed())
        raise


@pytest.fixture
def reader(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Reader(tmp_path, stack)


def serve(reader, containing):
    settings = example(PAGE, "[access]") + example(PAGE, containing)
    reader.stack.callback(Server(reader.folder, Server.url, settings).kill)


def test_the_steps_lead_from_serial_numbers_to_a_closed_fleet(reader):
    reader.save("rouse.toml", "[access]")
    reader.start("log", example(PAGE, "rouse serve"), until="listening on")
    reader.start(
        "stranger", example(PAGE, "rouse device http://127.0.0.1:8080\n"), until="refuses this device"
    )

    reader.save("serials.csv", "Serial number")
    reader.type("serials.csv")
    reader.save("terminal.py", "import json")
    first = reader.start("first", example(PAGE, "T-1001.credential"), until="register 200")
    with reader.terminal("second", example(PAGE, "T-1002.credential")) as second:
        expect(second, "register 200")
        listed = reader.type("rouse fleet list")
        assert "T-1001" in listed
        assert "T-1002" in listed
        assert json.loads(reader.type("/devices/T-1001"))["success"] == 1
        expect(first, "{'hello': 'T-1001'}")
    eventually("T-1002 has left", lambda: "T-1002" in reader.shell("rouse fleet devices --presence away"))

    message = reader.shell(example(PAGE, "-X PUT") + 'echo " $id"').split()[-1]
    expect(first, "{'list': '7'}")

    def status():
        return json.loads(reader.type("?list=waiting", id=message))

    eventually("the ack is counted", lambda: status()["acknowledged"] == 1)
    assert [device["name"] for device in status()["devices"]] == ["T-1002"]
    assert json.loads(reader.type("-X DELETE", id=message))["recipients"] == 2
    eventually("the recall is counted", lambda: status()["recalled"] == 1)
    second = reader.start("second", example(PAGE, "T-1002.credential"), until="register 200")
    reader.shell(example(PAGE, "/devices/T-1001").replace("T-1001", "T-1002"))
    expect(second, "hello")
    assert "list" not in second()

    reader.type("rouse fleet ban")
    expect(first, "4403")
    reader.start("thief", example(PAGE, "T-1001.credential"), until="4403")
    (reader.folder / "codes.csv").write_text(reader.type("echo T-1001"))
    (reader.folder / "T-1001.credential").unlink()
    reader.start("replacement", example(PAGE, "T-1001.credential"), until="register 200")

    codes = json.loads(reader.type("/api/fleets/terminals/codes"))["codes"]
    assert [code["name"] for code in codes] == ["T-2001", "T-2002"]


def test_a_shared_key_enrols_a_device_with_no_name(reader):
    serve(reader, 'name = "staff"')
    reader.start("device", example(PAGE, "rouse device http://127.0.0.1:8080/e/"), until="Push URL")
    assert [(device["fleet"], device["name"]) for device in reader.devices()] == [("staff", "")]


def test_a_certificate_that_openssl_made_enrols_a_device_under_its_common_name(reader):
    reader.type("openssl req")
    serve(reader, "client_ca")
    reader.type("--cert K-17.pem")
    assert [(device["fleet"], device["name"]) for device in reader.devices()] == [("kiosks", "K-17")]
