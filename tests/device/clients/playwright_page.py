"""playwright_page.py URL: keeps the page open in the machine's Chromium, under Playwright."""

import shutil
import sys

from playwright.sync_api import sync_playwright

with sync_playwright() as playwright:
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost"]
    page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline).new_page()
    page.goto(sys.argv[1], wait_until="commit")
    page.wait_for_event("close", timeout=0)
