"""Take the manual's picture of the app, with the example's files."""

import shutil
import threading
from pathlib import Path

from playwright.sync_api import sync_playwright

from smallarea.app.server import listening_at

if __name__ == "__main__":
    with listening_at(0, 1) as (server, address), sync_playwright() as playwright:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1180, "height": 720})
        page.goto(address)
        page.click("#example")
        page.wait_for_selector("#labels :text('All')", timeout=120_000)
        page.screenshot(path=Path(__file__).parent.parent / "docs" / "app.png", full_page=True)
        server.shutdown()
