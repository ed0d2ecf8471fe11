"""One page in headless Chromium, driven over the DevTools protocol."""

import asyncio
import base64
import json
import os
import shutil
import signal
import subprocess
from contextlib import asynccontextmanager, suppress
from itertools import count

import aiohttp

from tests.cluster.harness import eventually

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

_FLAGS = [
    "--headless",
    "--remote-debugging-port=0",
    "--no-first-run",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-extensions",
    "--hide-scrollbars",
    "--disable-lcd-text",
    # Its sandbox does not start as root or in most containers, and it loads only our own page.
    "--no-sandbox",
    # Nothing may leave loopback.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

# The limit only ends a test that would hang.
_UNTIL = """new Promise((resolve, reject) => {
  const check = () => { const value = %s; if (value) { observer.disconnect(); resolve(value); } };
  const observer = new MutationObserver(check);
  observer.observe(document, {subtree: true, childList: true, attributes: true});
  setTimeout(() => reject(new Error("Never true; the page: " + document.body.innerText)), 60000);
  check();
})"""


@asynccontextmanager
async def open_page(folder):
    """Start a browser with its profile in `folder`, and give its blank page."""
    folder.mkdir()
    log, announced = folder / "chromium.log", folder / "DevToolsActivePort"
    with log.open("wb") as output:
        command = [CHROMIUM, *_FLAGS, f"--user-data-dir={folder}", "about:blank"]
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)

    def address():
        assert process.poll() is None, log.read_text()
        lines = announced.read_text().split() if announced.exists() else []
        return len(lines) == 2 and f"ws://127.0.0.1:{lines[0]}{lines[1]}"

    try:
        url = await asyncio.to_thread(eventually, address)
        async with aiohttp.ClientSession() as http, http.ws_connect(url, max_msg_size=0) as socket:
            page = Page(socket)
            listening = asyncio.create_task(page.listen())
            try:
                await page.attach()
                yield page
            finally:
                listening.cancel()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Page:
    """`errors` gathers the console's errors and warnings, and `requests` each (method, URL)."""

    def __init__(self, socket):
        self.errors, self.requests = [], []
        self._socket, self._numbers, self._replies = socket, count(1), {}
        self._target, self._loaded = {}, asyncio.Event()

    async def attach(self):
        target = await self.call("Target.createTarget", url="about:blank")
        self._target = await self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            await self.call(f"{domain}.enable")

    async def listen(self):
        async for frame in self._socket:
            message = frame.json()
            if "id" in message:
                self._replies.pop(message["id"]).set_result(message)
            else:
                self._hear(message["method"], message["params"])
        for reply in self._replies.values():
            reply.set_exception(ConnectionError("The browser has gone."))

    async def call(self, method, **params):
        number = next(self._numbers)
        reply = self._replies[number] = asyncio.get_running_loop().create_future()
        await self._socket.send_json(
            {"id": number, "method": method, "params": params, **self._target}
        )
        message = await reply
        assert "error" not in message, message["error"]
        return message["result"]

    async def visit(self, url):
        self._loaded.clear()
        result = await self.call("Page.navigate", url=url)
        assert "errorText" not in result, result
        await self._loaded.wait()

    async def evaluate(self, script):
        return (await self._run(script, returnByValue=True)).get("value")

    async def until(self, script):
        """Wait for a change to the page that makes the expression true, and return its value."""
        return await self.evaluate(_UNTIL % script)

    async def wait_for(self, selector, text=""):
        """Wait until the element shows some text that includes `text`, and return all of it."""
        shown = f"{_find(selector)}?.innerText"
        return await self.until(f"{shown}?.includes({json.dumps(text)}) && {shown}")

    async def each(self, selector, expression="e.textContent"):
        """The expression's value for each element `e` that matches."""
        found = f"document.querySelectorAll({json.dumps(selector)})"
        return await self.evaluate(f"[...{found}].map((e) => {expression})")

    async def click(self, selector):
        """Click with the mouse, which misses an element that is hidden or covered."""
        await self.evaluate(f"{_find(selector)}.scrollIntoView({{block: 'center'}})")
        box = await self.evaluate(f"{_find(selector)}.getBoundingClientRect().toJSON()")
        spot = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            await self.call(
                "Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **spot
            )

    async def type(self, selector, text):
        """Replace a field's text."""
        await self.evaluate(f"{_find(selector)}.focus(); {_find(selector)}.select()")
        await self.call("Input.insertText", text=text)

    async def select(self, selector, value):
        await self.evaluate(
            f"{_find(selector)}.value = {json.dumps(value)};"
            f"{_find(selector)}.dispatchEvent(new Event('change'))"
        )

    async def choose_files(self, selector, paths):
        field = (await self._run(_find(selector)))["objectId"]
        await self.call("DOM.setFileInputFiles", objectId=field, files=list(map(str, paths)))

    async def emulate(self, width, theme="light"):
        await self.call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=900,
            deviceScaleFactor=1,
            mobile=False,
        )
        features = [{"name": "prefers-color-scheme", "value": theme}]
        await self.call("Emulation.setEmulatedMedia", features=features)

    async def screenshot(self):
        """The whole page, as a PNG."""
        size = (await self.call("Page.getLayoutMetrics"))["cssContentSize"]
        shot = await self.call(
            "Page.captureScreenshot", captureBeyondViewport=True, clip=size | {"scale": 1}
        )
        return base64.b64decode(shot["data"])

    async def _run(self, script, **options):
        reply = await self.call("Runtime.evaluate", expression=script, awaitPromise=True, **options)
        assert "exceptionDetails" not in reply, (script, reply["result"], self.errors)
        return reply["result"]

    def _hear(self, event, details):
        if event == "Page.loadEventFired":
            self._loaded.set()
        elif event == "Network.requestWillBeSent":
            self.requests.append((details["request"]["method"], details["request"]["url"]))
        elif event == "Runtime.exceptionThrown":
            self.errors.append(str(details["exceptionDetails"]))
        elif event == "Runtime.consoleAPICalled" and details["type"] in ("error", "warning"):
            self.errors.append(str(details["args"]))
        elif event == "Log.entryAdded" and details["entry"]["level"] in ("error", "warning"):
            self.errors.append(f"{details['entry']['text']} {details['entry'].get('url')}")


def _find(selector):
    return f"document.querySelector({json.dumps(selector)})"


def address_of(cluster):
    """The dashboard's URL, with the token in it."""
    return cluster.url("coordinator").replace("://", f"://anyone:{cluster.token}@") + "/"
