import json
import logging
import os

import structlog

from loopwright.runtime.logs import logging_to


def test_logs_are_json_lines_with_the_libraries_warnings_among_them(tmp_path):
    with (tmp_path / "log").open("w") as file, logging_to(file.fileno()):
        structlog.get_logger(unit="a\nb").info("starting")
        logging.getLogger("library").warning("%d things", 3)
    ours, theirs = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert (ours["event"], ours["unit"], theirs["event"], theirs["level"]) == (
        "starting",
        "a\nb",
        "3 things",
        "warning",
    )


def test_a_pipe_that_no_one_reads_blocks_neither_logging_nor_leaving():
    reader, writer = os.pipe()
    with logging_to(writer):
        log = structlog.get_logger().bind()
        for count in range(60_000):  # more than the pipe and the queue hold
            log.info("scan", count=count)
    with os.fdopen(reader) as pipe:
        assert json.loads(pipe.readline())["count"] == 0
