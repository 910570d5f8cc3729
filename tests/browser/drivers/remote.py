"""remote.py DRIVER BROWSER: a user's browser test, which takes its steps from lines of JSON."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import tempfile

from sk_soft import Token

OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost"
PATHS = {"chromium": shutil.which("chromium"), "firefox": shutil.which("firefox-esr")}


class Playwright:
    def __init__(self, browser):
        self.playwright = self.done(self.api().start())
        how = {"args": [OFFLINE]} if browser == "chromium" else {"channel": "moz-firefox"}
        launched = self.done(self.playwright[browser].launch(executable_path=PATHS[browser], **how))
        self.target = self.done(launched.new_context())
        self.page = self.done(self.target.new_page())

    def api(self):
        from playwright.sync_api import sync_playwright

        return sync_playwright()

    def done(self, result):
        return result

    def attach(self, flags):
        token = Token(tempfile.mkdtemp(dir=".") + "/token")
        self.user = self.done(token.attach(self.target, **flags))
        return str(token.home)

    def attach_page(self):
        """Goes on in a new page of the context, which has a token of its own."""
        self.first, self.page = self.page, self.done(self.target.new_page())
        token = Token(tempfile.mkdtemp(dir=".") + "/token")
        self.done(token.attach(self.page))
        return str(token.home)

    def close_page(self):
        self.done(self.page.close())
        self.page = self.first

    def detach(self):
        self.user.close()

    def choose(self, name, options):
        self.done(self.user.choose(name, **options))

    def goto(self, url):
        self.done(self.page.goto(url))

    def evaluate(self, expression):
        return self.done(self.page.evaluate(expression))

    def quit(self):
        self.done(self.playwright.stop())


class AsyncPlaywright(Playwright):
    loop = asyncio.new_event_loop()

    def api(self):
        from playwright.async_api import async_playwright

        return async_playwright()

    def done(self, result):
        return self.loop.run_until_complete(result)


class Selenium(Playwright):
    def __init__(self, browser):
        from selenium import webdriver

        if browser == "chromium":
            options, arguments = webdriver.ChromeOptions(), [OFFLINE, *["--no-sandbox"] * (os.geteuid() == 0)]
            start, service = webdriver.Chrome, webdriver.ChromeService(shutil.which("chromedriver"))
        else:
            options, arguments = webdriver.FirefoxOptions(), ["--offline"]
            options.enable_bidi = True
            start, service = webdriver.Firefox, webdriver.FirefoxService(shutil.which("geckodriver"))
        for argument in ["--headless", *arguments]:
            options.add_argument(argument)
        options.binary_location = PATHS[browser]
        self.target = start(options=options, service=service)

    def goto(self, url):
        self.target.get(url)

    def evaluate(self, expression):
        return self.target.execute_script(f"return {expression}")

    def quit(self):
        self.target.quit()


class Protocol(Selenium):
    """Speaks the documented protocol with no help from the module, over classic WebDriver in WebKitGTK."""

    RELAY = """window.calls = []; window.waiting = [];
        window.skSoftRelay = (message) => new Promise((it) => calls.push([waiting.push(it) - 1, message]));"""

    def __init__(self, _):
        from selenium import webdriver
        from selenium.webdriver.webkitgtk.service import Service

        self.target = webdriver.WebKitGTK(service=Service(shutil.which("WebKitWebDriver")))
        self.process, self.script = None, ""

    def attach(self, flags):
        self.detach()
        home = os.path.abspath(tempfile.mkdtemp(dir=".") + "/token")
        command = ["sk-soft", "--home", home, "browser", "serve", *(f"--{k}={v}" for k, v in flags.items())]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.script = json.loads(self.process.stdout.readline())["script"]
        self.target.execute_script(self.RELAY + self.script)
        return home

    def detach(self):
        if self.process:
            self.process.communicate()

    def ask(self, **request):
        print(json.dumps({"id": 0, **request}), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())["answer"]

    def choose(self, name, options):
        self.target.execute_script(self.ask(do="choose", user=name, **options))

    def goto(self, url):
        self.target.get(url)
        self.target.execute_script(self.RELAY + self.script)

    def evaluate(self, expression):
        run = self.target.execute_script
        run(f"window.result = []; Promise.resolve({expression}).then((it) => result.push(it ?? null))")
        while True:
            calls, result = run("return [calls.splice(0), result]")
            for number, message in calls:
                answer = self.ask(do="relay", frames=[self.target.current_url], message=message)
                run("waiting[arguments[0]](arguments[1])", number, answer)
            if result:
                return result[0]


DRIVERS = {"playwright": Playwright, "async": AsyncPlaywright, "selenium": Selenium, "protocol": Protocol}
driver = DRIVERS[sys.argv[1]](sys.argv[2])
try:
    for step, *arguments in map(json.loads, sys.stdin):
        print(json.dumps(getattr(driver, step)(*arguments)), flush=True)
finally:
    driver.quit()
