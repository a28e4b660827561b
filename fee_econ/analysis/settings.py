"""Every setting of an analysis, declared once for Python, the command line and TOML files."""

from __future__ import annotations

import math
import os
import tomllib
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from fee_econ.data.reading.options import REPEATED_HOUR
from fee_econ.errors import DataNotFoundError, SettingError, flag_name, require_choice, suggest


class Setting(NamedTuple):
    """One setting. `kind` is a key of `_EXPECTED`; `metavar` stands for its value in the help.

    ``--help`` lists only the `common` ones, and may show 20 flags in all.
    """

    kind: str
    help: str
    default: Any = None
    choices: tuple[str, ...] = ()
    metavar: str | None = None
    common: bool = False


SECTIONS: dict[str, dict[str, Setting]] = {
    "columns": {
        "price": Setting("text", "what the buyer paid, fee included", common=True),
        "fee": Setting("text", "the service fee; or a sum, such as shipping+service", common=True),
        "base": Setting("text", "the amount before the fee; give two of the three", common=True),
        "quantity": Setting("text", "the quantity, if the file has one row a period", common=True),
        "every": Setting(
            "text",
            "instead of --quantity: count orders by period, e.g. 1h",
            metavar="PERIOD",
            common=True,
        ),
        "time": Setting(
            "text", "the time of each order or period; or date+clock, or year+month", common=True
        ),
        "features": Setting(
            "texts",
            "controls; hour, weekday, day, week and month can come from --time",
            (),
            common=True,
        ),
        "categorical": Setting(
            "texts", "controls that are categories although they hold numbers", ()
        ),
        "by": Setting("texts", "the columns of markets, such as cities", (), common=True),
        "absorb": Setting("texts", "more fixed effects", ()),
        "instruments": Setting("texts", "the instruments (default: the fee)"),
        "keep_empty": Setting("flag", "keep periods with no orders in the IV estimate too", False),
        "simulated": Setting("flag", "label the data as simulated (default: if its name says so)"),
    },
    "database": {
        "query": Setting(
            "text", "the select statement to run, if FILE is a database", metavar="SQL"
        ),
    },
    "posted fees": {
        "calendar": Setting("table", "the fee on offer in each period and market", common=True),
        "posted": Setting("text", "the posted fee or rate: a column of the calendar or the file"),
        "exposure": Setting("text", "the visits in each period, if known"),
    },
    "tests by customer": {
        "customer": Setting("text", "the id of each order's customer", common=True),
        "assignments": Setting("table", "a test's customers, each with an arm", common=True),
        "arm": Setting("text", "the arm of each order, visitor or row of a table"),
        "control": Setting("label", "the arm to compare with (default: the one named so)"),
        "split": Setting("sizes", "the arms' intended shares or sizes, e.g. control=90 high=10"),
        "guardrails": Setting("texts", "more columns to compare, such as delivery time", ()),
    },
    "what counts as a sale": {
        "where": Setting(
            "text", "keep only these rows, e.g. \"State != 'Voided'\"", metavar="CONDITION"
        ),
        "order_id": Setting("text", "count the lines that share this id as one order"),
        "lines": Setting(
            "text",
            "how an order's amounts stand on its lines: repeated, first or split",
            metavar="HOW",
        ),
        "blank_fee": Setting("text", "read a blank fee as no fee", None, ("zero",)),
        "keep_refunds": Setting("flag", "count rows with a negative total as sales", False),
        "keep_outliers": Setting("flag", "keep absurd rows, and look for no holes", False),
        "join": Setting("table", "a second table to take columns from"),
        "on": Setting("text", "the key of --join, or left=right if its names differ"),
        "as_is": Setting("flag", "decide even if the file seems to be counted wrongly", False),
    },
    "estimation": {
        "response": Setting(
            "text",
            "the model of how orders answer the fee",
            "auto",
            ("auto", "curve", "change", "linear", "deep"),
        ),
        "vary_by": Setting("texts", "what the response may differ by (default: chosen for you)"),
        "estimator": Setting(
            "text", "dr is cross-fitted doubly robust IV", "2sls", ("2sls", "liml", "fuller", "dr")
        ),
        "learner": Setting(
            "text", "the learner of dr", "linear", ("linear", "forest", "boosting", "mlp")
        ),
        "cov": Setting(
            "text",
            "the covariance (default: hac if there is a time column)",
            None,
            ("classical", "robust", "cluster", "hac"),
        ),
        "cluster": Setting("text", "the clusters of --cov cluster (default: day)"),
        "lags": Setting("count", "the lags of --cov hac"),
        "level": Setting("number", "the confidence level", 0.95),
        "seed": Setting("count", "the seed of folds, networks and the pilot's schedule", 0),
    },
    "lasting effects": {
        "visit_log": Setting("table", "every visit's customer, time and market"),
        "lasting_loss": Setting(
            "number", "the further share of orders that a unit of fee loses later, e.g. 0.05"
        ),
        "neighbours": Setting("table", "pairs of markets between which orders may move"),
    },
    "objective": {
        "margin": Setting("amount", "what each order earns besides its fee"),
        "commission": Setting("amount", "your share of each basket, e.g. 0.2", common=True),
        "free_mean": Setting("flag", "let the mean fee rise or fall too", False, common=True),
        "max_order_loss": Setting("number", "the largest share of orders to give up, e.g. 0.02"),
        "worthwhile": Setting("number", "the smallest gain that matters, as a share of revenue"),
    },
    "plan": {
        "train": Setting(
            "number", "the share of periods that trains the plan; the rest score it", 0.8
        ),
        "min_fee": Setting("amount", "the lowest fee; none for no bound (default: 0)"),
        "max_fee": Setting("amount", "the highest fee"),
        "max_change": Setting("amount", "the largest change from the current fee"),
        "extrapolate": Setting("number", "how far a fee may go beyond those that were tested"),
        "mean_fee": Setting("amount", "the mean fee to keep (default: the observed one)"),
        "mean_over": Setting("text", "what the mean is over", "periods", ("periods", "orders")),
        "within": Setting("texts", "keep the mean within these groups, e.g. day"),
        "fixed": Setting("text", "a true/false column of periods whose fee stays"),
        "allowed_fees": Setting("numbers", "the only fees allowed"),
        "schedule_by": Setting("texts", "one fee for each value of these, e.g. hour"),
        "round_to": Setting("number", "round next week's fees to this step, e.g. 0.05"),
        "start": Setting(
            "text",
            "when the schedule or the pilot begins (default: right after the data ends)",
            metavar="DATE",
        ),
        "supply_intercept": Setting("amount", "known supply: its intercept"),
        "supply_slope": Setting("amount", "known supply: its slope"),
        "cautious": Setting("flag", "maximise the worst case over the confidence set", False),
        "pilot_band": Setting(
            "number", "a pilot's largest change of fee (default: about 5% of the mean price)"
        ),
        "pilot_hold": Setting("count", "the periods for which each of a pilot's fees stands", 1),
        "pilot_periods": Setting("count", "a pilot's length (default: as long as it needs)"),
    },
    "reading": {
        "encoding": Setting("text", "the code page, e.g. cp1251"),
        "delimiter": Setting("text", "the character between fields, or tab"),
        "decimal": Setting("text", "the decimal mark", None, (".", ",")),
        "day_first": Setting("flag", "01/02/2024 is 1 February"),
        "timezone": Setting("text", "the market's time zone, e.g. Europe/Paris"),
        "stored_timezone": Setting("text", "the zone that times were written in, if another"),
        "repeated_hour": Setting(
            "text", "clock times that occur twice in autumn", "infer", REPEATED_HOUR
        ),
        "sheet": Setting("text", "a workbook's sheet, or * for all"),
        "header_row": Setting("count", "the row of the column names, from 1"),
        "missing": Setting("texts", "more spellings of a missing value", ()),
        "keep_case": Setting("flag", "keep apart categories that differ in letter case", False),
    },
}
SETTINGS = {name: setting for section in SECTIONS.values() for name, setting in section.items()}
TABLES = [name for name, setting in SETTINGS.items() if setting.kind == "table"]

_EXPECTED = {
    "text": "text",
    "texts": "a list of names",
    "number": "a number",
    "numbers": "a list of numbers",
    "count": "a whole number",
    "flag": "true or false",
    "amount": "a number or a column's name",
    "label": "an arm's name",
    "table": "a path, a query or a data frame",
}
_FRACTION = (lambda x: 0 < x < 1, "lie strictly between 0 and 1")
_SHARE = (lambda x: 0 <= x < 1, "be a share from 0 to 1, such as 0.2 for 20%")
_POSITIVE = (lambda x: 0 < x < math.inf, "be a positive number")
_NOT_NEGATIVE = (lambda x: x >= 0, "be zero or more")
_RANGES: dict[str, tuple[Callable[[float], bool], str]] = (
    dict.fromkeys(("level", "train", "worthwhile"), _FRACTION)
    | dict.fromkeys(("commission", "max_order_loss"), _SHARE)
    | dict.fromkeys(("pilot_band", "pilot_hold", "pilot_periods"), _POSITIVE)
    | dict.fromkeys(("round_to", "header_row"), _POSITIVE)
    | dict.fromkeys(("max_change", "extrapolate", "lags", "seed"), _NOT_NEGATIVE)
    | {"lasting_loss": (lambda x: 0 <= x < math.inf, "be a share of orders, zero or more")}
    | dict.fromkeys(("margin", "mean_fee"), (math.isfinite, "be a finite number"))
)


def _is(kind: str, value: object) -> bool:
    if kind in ("texts", "numbers"):
        return isinstance(value, list) and all(_is(kind[:-1], item) for item in value)
    types = {"text": str, "number": (int, float), "count": int, "flag": bool}
    if kind == "table":
        return isinstance(value, str | os.PathLike | list | tuple) or hasattr(value, "columns")
    if kind == "label":
        return isinstance(value, str | int | float)
    if kind == "amount":
        return _is("text", value) or _is("number", value)
    return isinstance(value, types[kind]) and isinstance(value, bool) == (kind == "flag")  # type: ignore[arg-type]


def _checked_date(value: object) -> str:
    try:
        return str(datetime.fromisoformat(str(value)))
    except ValueError:
        raise SettingError(
            f"--start must be a date such as 2030-01-31, or '2030-01-31 06:00'; got {value!r}."
        ) from None


def sizes_of(name: str, value: Any) -> dict[Any, float]:
    """A mapping to positive numbers, from one or from entries such as ``"high=10"``."""
    try:
        entries = value.split() if isinstance(value, str) else value
        pairs = value.items() if isinstance(value, Mapping) else (e.rsplit("=", 1) for e in entries)
        sizes = {key: float(size) for key, size in pairs}
    except (ValueError, TypeError, AttributeError):
        sizes = {}
    if not sizes or not all(0 < size < math.inf for size in sizes.values()):
        raise SettingError(
            f"Write {flag_name(name)} as NAME=NUMBER for each, above 0; got {value!r}."
        )
    return sizes


def _checked_estimator(value: object) -> object:
    from fee_econ.protocols import Estimator, require_members

    if isinstance(value, type):
        raise SettingError(f"response must be an estimator, not its class: {value.__name__}().")
    require_members(value, "response must be a model's name or an estimator, and this", Estimator)
    return value


def _checked(name: str, value: Any) -> Any:
    if name not in SETTINGS:
        raise SettingError(f"There is no setting {name!r}. {suggest(name, SETTINGS)}")
    if name == "response" and not isinstance(value, str):
        return _checked_estimator(value)
    if name == "lasting_loss" and hasattr(value, "std_error") and hasattr(value, "loss"):
        return value
    kind, choices = SETTINGS[name].kind, SETTINGS[name].choices
    value = value.to_dict() if kind == "sizes" and hasattr(value, "to_dict") else value
    value = value.tolist() if kind != "table" and hasattr(value, "tolist") else value
    if kind == "sizes":
        return sizes_of(name, value)
    if name == "start":
        return _checked_date(value)
    if kind in ("texts", "numbers"):
        value = list(value) if isinstance(value, list | tuple | range) else [value]
    if not _is(kind, value):
        raise SettingError(f"{name} must be {_EXPECTED[kind]}; got {value!r}.")
    if choices:
        require_choice(name, value, choices)
    if kind == "amount" and value == "none":
        return {"min_fee": -math.inf}.get(name)
    return value


def _check_ranges(settings: Mapping[str, Any]) -> None:
    for name, (allowed, rule) in _RANGES.items():
        if isinstance(value := settings[name], int | float) and not allowed(value):
            raise SettingError(f"{flag_name(name)} must {rule}; got {value!r}.")


def is_a_test(settings: Mapping[str, Any]) -> bool:
    """Whether the settings describe a test by customer."""
    return settings["arm"] is not None or settings["assignments"] is not None


def _check_together(settings: Mapping[str, Any]) -> None:
    supply = settings["supply_intercept"], settings["supply_slope"]
    if supply.count(None) == 1:
        raise SettingError("A supply curve needs both --supply-intercept and --supply-slope.")
    if None not in supply and settings["response"] in ("curve", "change"):
        raise SettingError("A supply curve needs a demand curve. Use --response linear or deep.")
    for name in ("control", "split", "guardrails"):
        if settings[name] not in (None, (), []) and not is_a_test(settings):
            raise SettingError(f"{flag_name(name)} needs --arm or --assignments.")
    if settings["free_mean"] and (settings["mean_fee"] is not None or settings["within"]):
        raise SettingError("--free-mean keeps no mean fee. Leave out --mean-fee and --within.")
    if settings["vary_by"] is not None and settings["response"] not in ("auto", "curve"):
        raise SettingError("--vary-by applies to --response curve only. Leave one of them out.")
    if settings["visit_log"] is not None and None in (settings["customer"], settings["every"]):
        raise SettingError("--visit-log needs an order log, with --customer and --every.")
    if settings["visit_log"] is not None and settings["lasting_loss"] is not None:
        raise SettingError("--visit-log measures what --lasting-loss states. Give one of them.")
    if settings["lags"] is not None and settings["cov"] not in (None, "hac"):
        raise SettingError("--lags applies to --cov hac only. Leave one of them out.")
    in_folds = settings["estimator"] == "dr"
    if settings["cluster"] and settings["cov"] not in (None, "cluster") and not in_folds:
        raise SettingError("--cluster has no effect without --cov cluster. Use that.")
    if settings["learner"] != "linear" and not in_folds:
        raise SettingError("--learner applies to --estimator dr only. Add that, or leave it out.")


def complete(given: Mapping[str, Any]) -> dict[str, Any]:
    """All settings: those `given`, checked against each other, and the defaults of the rest."""
    settings = {name: setting.default for name, setting in SETTINGS.items()} | {
        name: _checked(name, value)
        for name, value in given.items()
        if value is not None or name not in SETTINGS
    }
    _check_ranges(settings)
    _check_together(settings)
    if settings["supply_slope"] is not None and settings["response"] == "auto":
        settings["response"] = "linear"
    return settings


def require_columns_named(settings: Mapping[str, Any]) -> None:
    """Raise a `SettingError` unless the settings say how to make a panel from a file."""
    if sum(settings[name] is not None for name in ("price", "fee", "base")) < 2:
        raise SettingError(
            "Give either --fee, or --base for the amount before the fee."
            if settings["price"]
            else "Name what the buyer paid with --price, or its parts with --base and --fee."
        )
    if (settings["quantity"] is None) == (settings["every"] is None):
        raise SettingError(
            "Give either --every (such as 1h) if each row is an order, or --quantity if each row "
            "is a period."
        )
    if settings["every"] and not settings["time"]:
        raise SettingError("--every needs --time, the column of order times.")
    if settings["keep_empty"] and not settings["every"]:
        raise SettingError("--keep-empty applies to an order log, with --every.")


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a TOML file. Keys are the flags' names, and may stand under any heading."""
    try:
        raw = path.read_bytes()
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise DataNotFoundError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise SettingError(
            f"{path} is not valid TOML: {error}. Correct it and save it as UTF-8."
        ) from error
    settings: dict[str, Any] = {}
    for heading, entry in document.items():
        for key, value in entry.items() if isinstance(entry, dict) else [(heading, entry)]:
            name = {"segments": "by"}.get(key, key.replace("-", "_"))
            if name in settings:
                raise SettingError(f"{path} sets {name} twice. Remove one.")
            try:
                _checked(name, value)
            except SettingError as error:
                raise SettingError(f"{path}: {error}") from None
            settings[name] = value
    return settings
