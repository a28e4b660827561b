import threading

import pytest

from fee_econ import progress


@pytest.fixture
def said(monkeypatch):
    """The lines that are printed, and an event that each one sets."""
    lines, spoke = [], threading.Event()
    monkeypatch.setenv(progress.SWITCH, "1")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr("builtins.print", lambda line, **_: (lines.append(line), spoke.set()))
    return lines, spoke


def test_a_slow_step_names_its_innermost_part(said):
    lines, spoke = said
    with progress.step("analysing"), progress.step("reading the data"):
        while not any("reading the data" in line for line in lines):
            assert spoke.wait(30)
            spoke.clear()
    assert lines[-1].startswith("fee-econ: reading the data (")


@pytest.mark.parametrize(("switch", "quiet"), [("0", 0.01), ("1", 3600)])
def test_nothing_is_said_if_switched_off_or_quick(said, monkeypatch, switch, quiet):
    monkeypatch.setenv(progress.SWITCH, switch)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    with progress.step("reading the data"):
        assert not said[1].wait(0.1)


def test_a_step_that_fails_does_not_silence_the_next(said):
    with pytest.raises(ZeroDivisionError), progress.step("dividing"):
        _ = 1 / 0
    said[1].clear()
    with progress.step("trying again"):
        assert said[1].wait(30)
