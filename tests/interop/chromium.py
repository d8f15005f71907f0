"""Drives one tab of a headless Chromium, by the DevTools protocol."""

import base64
import contextlib
import itertools
import json
import os
import urllib.request

from conftest import PATIENCE, eventually, running
from websockets.sync.client import connect

QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27, "End": 35, "Home": 36, "ArrowLeft": 37}

# The text of each cell that sticks out of its card, or out of the box that scrolls it.
CLIPPED = """[...document.querySelectorAll("td, th, dd")].filter((cell) => cell.checkVisibility() &&
    cell.getBoundingClientRect().right > cell.closest(".scroll, .card").getBoundingClientRect().right + 1
).map((cell) => cell.textContent)"""


@contextlib.contextmanager
def chromium(folder, *more_flags):
    """Every name under `example` leads to loopback, as it would after DNS rebinding."""
    flags = ["--headless", "--remote-debugging-port=0", f"--user-data-dir={folder}/profile", *QUIET.split()]
    flags += ["--disable-component-update", "--host-resolver-rules=MAP *.example 127.0.0.1"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    with running(folder, "chromium.log", "chromium", *flags, *more_flags, HOME=str(folder)) as log:
        eventually("Chromium listens", lambda: "/devtools/browser/" in log())
        address = log().split("listening on ws://")[1].split("/")[0]
        request = urllib.request.Request(f"http://{address}/json/new", method="PUT")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            url = json.load(answer)["webSocketDebuggerUrl"]
        with connect(url, proxy=None, max_size=None, max_queue=None) as socket:
            yield Tab(socket)


class Tab:
    def __init__(self, socket):
        self.socket = socket
        self.serials = itertools.count()
        self.events = []
        self.accepts = True
        for domain in ["Page", "Runtime", "Log", "Network"]:
            self.call(f"{domain}.enable")

    def send(self, method, **params):
        serial = next(self.serials)
        self.socket.send(json.dumps({"id": serial, "method": method, "params": params}))
        return serial

    def call(self, method, **params):
        """Answers any dialog on the way: with yes, unless it is `declining`."""
        serial = self.send(method, **params)
        while (message := json.loads(self.socket.recv(PATIENCE))).get("id") != serial:
            self.events.append(message)
            if message.get("method") == "Page.javascriptDialogOpening":
                self.send("Page.handleJavaScriptDialog", accept=self.accepts)
        assert "error" not in message, message
        return message["result"]

    @contextlib.contextmanager
    def declining(self):
        self.accepts = False
        try:
            yield
        finally:
            self.accepts = True

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def script(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def open(self, url):
        self.call("Page.navigate", url=url)
        eventually("the page has loaded", lambda: self.script("document.readyState") == "complete")

    def visit(self, page):
        self.open(f"http://localhost:8000/{page}")

    def evaluate(self, script, *arguments):
        """Runs the body of an async function."""
        return self.script(f"(async (...given) => {{ {script} }})(...{json.dumps(arguments)})")

    def text(self, selector):
        """What can be seen of the element."""
        find = f"document.querySelector({json.dumps(selector)})"
        return self.script(f"{find}?.checkVisibility() ? {find}.innerText : ''")

    def await_text(self, selector, text):
        eventually(f"{selector} shows {text!r}", lambda: text in self.text(selector))

    def enter(self, selector, text):
        self.script(f"document.querySelector({json.dumps(selector)}).select()")
        self.call("Input.insertText", text=text)
        self.key("Enter")

    def choose(self, selector, value):
        menu = "const menu = document.querySelector(given[0]); menu.value = given[1];"
        self.evaluate(menu + "menu.dispatchEvent(new Event('change'))", selector, value)

    def key(self, name):
        key = {"key": name, "windowsVirtualKeyCode": KEY_CODES[name]}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r" * (name == "Enter"), **key)
        self.call("Input.dispatchKeyEvent", type="keyUp", **key)

    def focused(self):
        """The name of what has the focus."""
        return self.script("document.activeElement.ariaLabel ?? document.activeElement.textContent")

    def tab_to(self, name):
        for _ in range(40):
            if self.focused() == name:
                return
            self.key("Tab")
        raise AssertionError(f"the Tab key does not reach {name}")

    def tap(self, x, y):
        self.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[{"x": x, "y": y}])
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def press(self, label):
        buttons = "[...document.querySelectorAll('button')]"
        self.script(f"{buttons}.find((button) => button.innerText === {json.dumps(label)}).click()")

    def resize(self, width, height):
        size = {"width": width, "height": height}
        self.call("Emulation.setDeviceMetricsOverride", **size, deviceScaleFactor=1, mobile=False)

    def clipped(self):
        return self.script(CLIPPED)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))
