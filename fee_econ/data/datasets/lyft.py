"""Kaggle's Boston fares as an hourly panel of Lyft routes or origins."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from fee_econ.data.datasets.embeddings import embed_texts
from fee_econ.data.datasets.sources import DATASETS, locate, resolve
from fee_econ.data.orders.summary import MISSING_LEVEL, AggregatedLog, summarise_frame
from fee_econ.data.reading.frames import keep_rows, read_columns
from fee_econ.data.reading.options import ReadOptions
from fee_econ.data.reading.scan import Column
from fee_econ.data.simulated.rides import BOSTON, simulate_rides
from fee_econ.errors import require_choice
from fee_econ.ledger import Ledger
from fee_econ.panel import MarketPanel
from fee_econ.storage import PathLike

TEXT_FIELDS = ("short_summary", "long_summary", "icon")
_WEATHER = {
    "temperature": ["temperature", "apparentTemperature", "temperatureHigh", "temperatureLow"],
    "precipitation": ["precipIntensity", "precipProbability", "precipIntensityMax", "humidity"],
    "air": ["windSpeed", "windGust", "visibility", "pressure", "cloudCover", "uvIndex"],
}
_MEANS = ["distance", *(name for names in _WEATHER.values() for name in names)]
_COLUMNS = [
    # The file's hour, day and datetime are in UTC, although its timezone says New York.
    Column("timestamp", "time"),
    Column("id", "id", optional=True),
    *(Column(n, "category") for n in ("cab_type", "source", "destination", "name", *TEXT_FIELDS)),
    *(Column(name, "number") for name in ("price", "surge_multiplier", *_MEANS)),
]

Vectors = PathLike | Literal[False] | None


def load_lyft(
    path: PathLike | None = None,
    *,
    by: str = "route",
    glove: Vectors = None,
    options: ReadOptions | None = None,
) -> MarketPanel:
    """Load Kaggle's Uber and Lyft file as one row for each Lyft market and hour.

    ``quantity`` counts the rows of a market and hour, ``price`` is their mean fare, and ``fee`` is
    the mean of ``price - price / surge_multiplier``. The rows are fare quotes, not trips, so their
    count is a doubtful quantity. ``time`` is on Boston's clock, and is also the cluster, because
    the weather has one record an hour.

    The feature groups are ``short_summary``, ``long_summary`` and ``icon`` (embedded text);
    ``temperature``, ``precipitation`` and ``air``; ``clock`` (hour and weekend); and ``place``
    (origin, destination and distance). The shares of Lyft's services, ``product=…``, are in the
    frame but are not features: a share of one third gives away a count of three.

    Parameters
    ----------
    path
        The CSV file, whole or a sample, plain, compressed or zipped, or a folder that holds it.
        By default the data folder: ``FEE_ECON_DATA``, or else ``./data/raw``.
    by
        The market: ``"route"`` or ``"origin"``.
    glove
        A file of word vectors. By default the data folder's, if it has one. With none, or with
        `False`, a built-in embedding is used. The ledger's notes say which, and list the words
        that have no vector.
    options
        Settles a file that could be read in more than one way.
    """
    source = resolve("lyft", path)
    if glove is None:
        glove = locate("glove", _data_folder_of(source)) or False
    return _panel(source, by, glove, options, simulated=False)


def lyft_panel(
    rides: pd.DataFrame,
    *,
    by: str = "route",
    glove: PathLike | None = None,
    simulated: bool = False,
) -> MarketPanel:
    """The panel of `load_lyft`, from a frame. Without `glove`, the built-in embedding is used."""
    return _panel(rides, by, glove, None, simulated)


def lyft_or_simulated(
    data_dir: PathLike | None = None,
    seed: int = 0,
    *,
    by: str = "route",
    glove: Vectors = None,
    hours: int = 240,
) -> MarketPanel:
    """The real panel if the data folder has the rides, or else `hours` of simulated ones.

    The panel's ``simulated`` tells which; if it is true, ``RideTruth()`` is the panel's market.
    A named folder that cannot be read is an error.
    """
    path = locate("lyft", data_dir)
    if glove is None:
        glove = locate("glove", data_dir)
    source = path or simulate_rides(seed, hours=hours).rides
    return _panel(source, by, glove, None, simulated=path is None)


def _data_folder_of(source: Path) -> Path | None:
    """The data folder that `source` lies in, so that its vectors go with its rides."""
    for folder in (source.absolute(), source.absolute().parent):
        if folder.name in DATASETS and os.path.isdir(folder.parent / "glove"):  # noqa: PTH112
            return folder.parent
    return None


def _clean_rides(
    source: PathLike | pd.DataFrame, options: ReadOptions | None
) -> tuple[pd.DataFrame, Ledger]:
    options = options or ReadOptions()
    options = replace(
        options,
        timezone=options.timezone or BOSTON,
        stored_timezone=options.stored_timezone or "UTC",
    )
    rides, ledger = read_columns(source, _COLUMNS, options, rows="rides")
    if "id" in rides:
        repeated = rides.duplicated(["id", "timestamp", "name"]) & rides["id"].notna()
        rides, ledger = keep_rows(rides, ledger, ~repeated, "repeated ride", quiet=True)
    rides, ledger = keep_rows(rides, ledger, rides["cab_type"].str.lower() == "lyft", "not Lyft")
    for name in ("timestamp", "price", "surge_multiplier", "source", "destination"):
        rides, ledger = keep_rows(rides, ledger, rides[name].notna(), f"missing {name}", quiet=True)
    rides, ledger = keep_rows(rides, ledger, rides["price"] > 0, "price not positive", quiet=True)
    surges = rides["surge_multiplier"]
    rides, ledger = keep_rows(rides, ledger, surges >= 1, "surge below 1", quiet=True)
    rides = rides.rename(columns={"timestamp": "time", "source": "origin", "name": "product"})
    return rides.assign(fee=rides["price"] - rides["price"] / rides["surge_multiplier"]), ledger


def _embedded(
    hourly: AggregatedLog, glove: Vectors
) -> tuple[dict[str, pd.DataFrame], tuple[str, ...]]:
    """Each text field's mean vector by market and hour, and the notes on the embedding."""
    described = {
        field: {
            str(text): share
            for text, share in hourly.shares[field].items()
            if text != MISSING_LEVEL
        }
        for field in TEXT_FIELDS
    }
    embedding = embed_texts([text for texts in described.values() for text in texts], glove or None)
    blocks = {}
    for field, levels in described.items():
        vectors = embedding.vectors.loc[list(levels)]
        vectors = vectors.loc[:, (vectors != 0).any()]
        shares = hourly.frame[list(levels.values())]
        # A market and hour with no text at all gets no vector, and is then dropped and counted.
        means = shares.div(shares.sum(axis=1), axis=0).to_numpy() @ vectors.to_numpy()
        blocks[field] = pd.DataFrame(means, columns=[f"{field}_{axis}" for axis in vectors])
    return blocks, embedding.notes


def _panel(
    source: PathLike | pd.DataFrame,
    by: str,
    glove: Vectors,
    options: ReadOptions | None,
    simulated: bool,
) -> MarketPanel:
    require_choice("by", by, ("route", "origin"))
    rides, ledger = _clean_rides(source, options)
    places = ["origin", "destination"] if by == "route" else ["origin"]
    hourly = summarise_frame(
        rides,
        ledger,
        means=["price", "fee", "surge_multiplier", *_MEANS],
        shares=["product", *TEXT_FIELDS],
        by=places,
    )
    blocks, notes = _embedded(hourly, glove)
    frame = pd.concat([hourly.frame, *blocks.values()], axis=1)
    clock = frame["time"].dt
    frame = frame.assign(hour=clock.hour, weekend=(clock.day_of_week >= 5).astype(int))
    if by == "route":
        frame["route"] = frame["origin"] + " to " + frame["destination"]
    groups = {
        **{field: list(block) for field, block in blocks.items()},
        **_WEATHER,
        "clock": ["hour", "weekend"],
        "place": [*places, "distance"],
    }
    return MarketPanel(
        frame,
        price="price",
        quantity="quantity",
        fee="fee",
        features=[name for names in groups.values() for name in names],
        time="time",
        market=by,
        cluster="time",
        categorical=["hour", *places],
        feature_groups=groups,
        ledger=hourly.ledger.note(*notes),
        simulated=simulated,
    )
