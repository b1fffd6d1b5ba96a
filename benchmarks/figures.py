"""How the runtime's benchmarks time things and print them."""

import statistics
import time
from collections.abc import Callable, Mapping


def side_by_side(
    contenders: Mapping[str, Callable[[], object]], rounds: int, calls: int = 1
) -> dict[str, float]:
    """Median seconds a call. The contenders take turns, so that the machine's moods reach all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            started = time.perf_counter()
            for _ in range(calls):
                work()
            times[name].append((time.perf_counter() - started) / calls)
    return {name: statistics.median(each) for name, each in times.items()}


def report(what: str, figure: str, target: str, met: bool) -> None:
    print(f"{'ok  ' if met else 'MISS'} {what}: {figure} (target: {target})", flush=True)
