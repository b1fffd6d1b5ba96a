"""Remakes docs/images/page.png: PYTHONPATH=tests python benchmarks/page_screenshot.py

It is the demo's column on the soft plant: a step of the top's set point, and then an upset of the feed.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from loopwright.simulator import Rig
from support.browser import chromium, operator_page, plotted
from support.column import Column

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "page.png"
SCREEN = {"viewport": {"width": 1360, "height": 800}}
MINUTE = 60


def main() -> None:
    with TemporaryDirectory() as folder, chromium() as browser:
        column = Column(Path(folder)).on_modbus_alone()
        column.site["loops"]["bottom"]["alarms"] = {"high": 0.95}
        with Rig(column.save(), speed=100) as rig:
            rig.wait_for_auto()
            with operator_page(browser, rig.client.url, rig.token, screen=SCREEN) as page:
                plotted(page, "PV")
                rig.wait(8 * MINUTE)
                rig.command("top", setpoint=96.5)
                rig.wait(65 * MINUTE)
                rig.do("disturb", signal="feed", value=2.95)
                rig.wait(22 * MINUTE)
                page.screenshot(path=PICTURE, animations="disabled")
    print(f"{PICTURE}: {PICTURE.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
