import logging
from pathlib import Path

import csa_scope
from csa_scope.storage import log

logger = logging.getLogger("csa_scope.test")


def test_commands_and_errors_are_logged(cli):
    cli("acquire", "--rig", "simulated", "--powers-mw", "5,10", "--size", "8", "--out", "run")
    cli("info", "absent.tif")
    text = log.log_files()[0].read_text(encoding="utf-8")
    for entry in ("--powers-mw 5,10", "Levels: 5, 10 mW", "Opening the shutter", "ERROR"):
        assert entry in text


def test_the_log_stays_small_and_keeps_the_newest_entries(monkeypatch):
    monkeypatch.setattr(log, "MAX_BYTES", 1000)
    with csa_scope.keeping_log():
        for number in range(100):
            logger.info("entry %d", number)
    assert sorted(csa_scope.home_folder().iterdir()) == sorted(log.log_files())
    assert all(path.stat().st_size <= 1000 for path in log.log_files())
    assert log.log_files()[0].read_text().endswith("entry 99\n")


def test_a_users_text_cannot_pass_for_an_entry():
    with csa_scope.keeping_log():
        logger.info("%s", "note\n2026-01-01 1 ERROR forged\x1b[2J")
    first, second = log.log_files()[0].read_text(encoding="utf-8").splitlines()
    assert first.endswith("INFO note")
    assert second == "    2026-01-01 1 ERROR forged [2J"


def test_a_log_that_cannot_be_written_warns_once_and_stops_nothing(capsys):
    Path("home").touch()
    with csa_scope.keeping_log():
        logger.info("one")
        logger.info("two")
    assert capsys.readouterr().err.count("Cannot write") == 1
