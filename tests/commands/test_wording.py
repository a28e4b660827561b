"""The command line speaks in flags, Python in keywords, and the help is short."""

import ast
import copy
import re
import shlex
import warnings
from pathlib import Path

import pytest

import fee_econ as fe
from fee_econ.analysis.notes import noting_warnings, optional
from fee_econ.analysis.settings import SETTINGS
from fee_econ.cli import main
from fee_econ.errors import DataError, FeeEconWarning, flag_name, in_flags, joined, keyword, worded

ROLES = "--price price --quantity quantity --fee fee"
PYTHON = re.compile(
    r"\w=|ReadOptions|fee_econ\.|MarketPanel|Fee(Change|Response)|TwoSLS|\w\(\)|"
    + "|".join(name for name in SETTINGS if "_" in name)
)


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text))


def printed_help(flag, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["analyze", flag])
    assert stop.value.code == 0
    return capsys.readouterr().out


def test_the_help_shows_at_most_twenty_flags(capsys):
    shown = flags_in(printed_help("--help", capsys))
    assert {"-h", "--help-all", "--price", "--every", "--report"} <= shown and len(shown) <= 20


def test_help_all_shows_every_setting(capsys):
    assert set(map(flag_name, SETTINGS)) <= flags_in(printed_help("--help-all", capsys))


def test_a_message_has_both_wordings():
    message = "In {braces}: " + worded("raise {max_fee}, or use {cov:hac} or {free_mean:True}")
    message = copy.deepcopy(joined([message, keyword("train", 0.5) + "."], "; "))
    assert message == "In {braces}: raise max_fee, or use cov='hac' or free_mean=True; train=0.5."
    assert in_flags(message) == (
        "In {braces}: raise --max-fee, or use --cov hac or --free-mean; --train 0.5."
    )


def test_a_users_own_text_is_never_reworded():
    assert in_flags("No column 'x max_fee cov=' here.") == "No column 'x max_fee cov=' here."


def test_errors_and_warnings_keep_both_wordings_as_notes():
    notes = []
    with noting_warnings(notes):
        warnings.warn(worded("Use {FeeChange}."), FeeEconWarning, stacklevel=1)
    with optional("plan", notes):
        raise DataError(worded("Lower {min_fee}."))
    assert list(map(in_flags, notes)) == ["Use --response change.", "No plan: Lower --min-fee."]


def test_every_field_in_the_package_names_a_flag_that_exists():
    templates = [
        node.args[0].value
        for file in Path(fe.__file__).parent.rglob("*.py")
        if "worded(" in (source := file.read_text(encoding="utf-8"))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") == "worded"
        and isinstance(node.args[0], ast.Constant)
    ]
    named = flags_in(" ".join(in_flags(worded(template)) for template in templates))
    assert len(templates) > 20 and named <= set(map(flag_name, SETTINGS))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--min-fee 9 --max-fee 1", "--min-fee needs at least 9"),
        ("--mean-fee 50 --max-fee 6", "cannot hold together with --max-fee"),
        ("--allowed-fees 1 --min-fee 8 --max-fee 9", "none of --allowed-fees"),
        ("--max-order-loss 0 --mean-fee 12", "fall with --free-mean"),
        ("--response change", "Name it with --time"),
        ("--response change --time time", "use --response curve"),
        ("--response linear --cov cluster --cluster one", "--cov robust"),
        ("--response linear --cov cluster", "--cluster"),
        ("--response curve --vary-by weathr", "--vary-by names"),
        ("--response linear --instruments one_more", "plan an experiment"),
        ("--where 'price >'", "--where needs a value"),
        ("--where one>price", "In --where, "),
        ("--join b.csv", "--join and --on"),
        ("--delimiter tab", "as in --header-row 3 or --delimiter"),
        ("--instruments one", "missing with --missing"),
        ("--header-row 0", "--header-row must"),
    ],
)
def test_no_python_reaches_the_command_line(flags, expected, tmp_path, capsys):
    frame = fe.simulate_market(300).frame
    frame.assign(one="all", one_more=1).to_csv(tmp_path / "a.csv", index=False)
    main(["analyze", str(tmp_path / "a.csv"), *ROLES.split(), *shlex.split(flags)])
    output = " ".join("".join(capsys.readouterr()).split())
    assert expected in output and not PYTHON.search(output), output
