"""An event loop whose clock jumps to the next timer, so that an hour of scans takes no waiting."""

import asyncio
import selectors
import threading


class SimulatedLoop(asyncio.SelectorEventLoop):
    """Threads that it starts take no simulated time, unless they mark themselves `stuck`."""

    def __init__(self):
        self.now = 0.0
        self._outsiders = set(threading.enumerate())
        selector = selectors.DefaultSelector()
        poll, selector.select = selector.select, lambda timeout: self._advance(poll, timeout)
        super().__init__(selector)

    def time(self):
        return self.now

    def _advance(self, poll, timeout):
        if timeout == 0:
            return []
        for thread in set(threading.enumerate()) - self._outsiders:
            while thread.is_alive() and not getattr(thread, "stuck", False):
                thread.join(0.01)
        events = poll(0)
        if not events:
            assert timeout is not None, "nothing is left that could wake the loop"
            self.now += timeout
        return events


def run_simulated(coroutine):
    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        return runner.run(coroutine)


def freeze_process(seconds):
    asyncio.get_running_loop().now += seconds
