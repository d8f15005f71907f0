"""Drives a headless Firefox whose push service is the server under test."""

import json
import subprocess

from conftest import PATIENCE, eventually
from marionette_driver import By
from marionette_driver.keys import Keys
from marionette_driver.marionette import Marionette

PREFERENCES = {
    "dom.push.testing.allowInsecureServerURL": True,
    # The rest stand in for a person who clicks Allow, and for a network that the namespace does not have.
    "permissions.default.desktop-notification": 1,
    "network.manage-offline-status": False,
    "remote.prefs.recommended": False,
    "dom.push.enabled": True,
    "dom.push.connection.enabled": True,
}


class Firefox:
    def __init__(self, profile, url):
        self.profile = profile
        profile.mkdir()
        preferences = {"dom.push.serverURL": url, **PREFERENCES}
        lines = [
            f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items()
        ]
        (profile / "user.js").write_text("".join(lines))
        self.start()

    def start(self):
        with (self.profile / "output").open("a") as output:
            command = ["firefox-esr", "--headless", "--marionette", "--no-remote", "--profile", self.profile]
            environment = {"HOME": self.profile, "PATH": "/usr/bin:/bin"}
            self.process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        self.driver = Marionette("127.0.0.1", port=2828, startup_timeout=PATIENCE)
        # The server's certificate is its own authority.
        self.driver.start_session({"acceptInsecureCerts": True})
        self.driver.timeout.script = PATIENCE

    def quit(self):
        self.driver._send_message("Marionette:Quit", {"flags": ["eForceQuit"]})
        self.process.wait(PATIENCE)
        self.driver.delete_session(send_request=False)

    def kill(self):
        self.driver.delete_session(send_request=False)
        self.process.kill()
        self.process.wait()

    def visit(self, page):
        self.driver.navigate(f"http://localhost:8000/{page}")

    def open_tab(self, page):
        tab = self.driver.open(type="tab", focus=True)["handle"]
        self.driver.switch_to_window(tab)
        self.visit(page)
        return tab

    def evaluate(self, script, *arguments):
        """Runs the body of an async function in the page's own scope."""
        wrapped = f"return (async (...given) => {{ {script} }})(...arguments)"
        return self.driver.execute_script(wrapped, script_args=arguments, sandbox=None)

    def enter(self, selector, text):
        field = self.driver.find_element(By.CSS_SELECTOR, selector)
        field.clear()
        field.send_keys(text + Keys.ENTER)

    def submit(self, key, shown_in):
        """Fills in an example's form, and returns what it then shows."""
        self.driver.find_element(By.ID, "key").send_keys(key)
        self.driver.find_element(By.CSS_SELECTOR, "button").click()
        return eventually(f"#{shown_in} is filled in", lambda: self.text(shown_in))

    def text(self, element):
        return self.evaluate("return document.getElementById(given[0]).textContent", element)

    def messages(self):
        return self.evaluate("return [...document.querySelectorAll('li')].map((item) => item.textContent)")

    def wait_for_messages(self, count):
        eventually(f"{count} messages are listed", lambda: len(self.messages()) >= count)
        return self.messages()
