import os
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import fee_econ as fe

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["FEE_ECON_PROGRESS"] = "0"
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

_REAL_DATA = os.environ.get("FEE_ECON_DATA")
_REAL_DATA_PATH = Path(_REAL_DATA).resolve() if _REAL_DATA else None


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data. Tests that need it are skipped without it."""
    if _REAL_DATA_PATH is None:
        pytest.skip("needs the real data: set FEE_ECON_DATA to the folder that holds it")
    return _REAL_DATA_PATH


@pytest.fixture(autouse=True)
def no_ambient_data(monkeypatch):
    """A test sees the real data only by asking for `real_data`."""
    monkeypatch.delenv("FEE_ECON_DATA", raising=False)


@pytest.fixture(autouse=True)
def few_rehearsals(monkeypatch):
    """Sizing a pilot takes seconds. A test of its precision passes `rehearsals` itself."""
    monkeypatch.setattr("fee_econ.experiments.pilots.decision.REHEARSALS", 4)


@pytest.fixture(scope="session")
def card():
    from linearmodels.datasets import card

    regions = [f"reg66{i}" for i in range(2, 10)]
    controls = ["exper", "expersq", "black", "smsa", "south", "smsa66", *regions]
    return fe.MarketPanel(card.load(), "lwage", "educ", "nearc4", controls)


@pytest.fixture(scope="session")
def mroz():
    from linearmodels.datasets import mroz

    parents = ["motheduc", "fatheduc"]
    return fe.MarketPanel(
        mroz.load(), "lwage", "educ", "motheduc", ["exper", "expersq"], instruments=parents
    )


@pytest.fixture(scope="session")
def three_instruments():
    """A simulated, heteroskedastic, over-identified market with a slope of -1."""
    rng = np.random.default_rng(0)
    x1, x2, a, z1, z2, shock, noise = rng.normal(size=(7, 400))
    shock *= 0.5 + np.abs(a)
    q = 10 + x1 - 0.6 * a + 0.3 * z1 + 0.2 * z2 + 0.5 * shock + noise
    columns = {"p": 20 - q + x1 - x2 + shock, "q": q, "a": a + x1, "z1": z1, "z2": z2}
    frame = pd.DataFrame(
        columns | {"x1": x1, "x2": x2, "t": range(400), "day": np.arange(400) // 8}
    )
    roles = {"time": "t", "cluster": "day", "instruments": ["a", "z1", "z2"], "simulated": True}
    return fe.MarketPanel(frame, "p", "q", "a", ["x1", "x2"], **roles)


@pytest.fixture(scope="session")
def postgres_port():
    """The port of a PostgreSQL server that lives as long as the tests do."""
    from benchmarks import postgres

    pytest.importorskip("psycopg", reason="needs the extra sql")
    if os.name != "posix" or postgres.programs() is None:
        pytest.skip("needs PostgreSQL's server: apt-get install postgresql")
    with postgres.server() as port:
        yield port


@pytest.fixture
def postgres(postgres_port):
    """The URL of that server's database, with its password."""
    from benchmarks.postgres import PASSWORD, USER

    return f"postgresql://{USER}:{quote(PASSWORD, safe='')}@127.0.0.1:{postgres_port}/postgres"


@pytest.fixture(params=["sqlite", "duckdb", "postgresql"])
def database(request, tmp_path):
    """Stores frames as tables, by name, and returns the database's URL."""
    system, file = request.param, tmp_path / "my shop.db"
    url = request.getfixturevalue("postgres") if system == "postgresql" else f"{system}:///{file}"

    def store(**tables):
        for name, frame in tables.items():
            if system == "duckdb":
                with duckdb.connect(file) as connection:
                    connection.from_df(frame).create(name)
            elif system == "sqlite":
                with closing(sqlite3.connect(file)) as connection:
                    frame.to_sql(name, connection, index=False)
            else:
                target = url.replace("postgresql", "postgresql+psycopg")
                frame.to_sql(name, target, index=False, if_exists="replace")
        return url

    return store
