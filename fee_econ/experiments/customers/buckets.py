"""A customer's place in a test, from their id alone."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable

import numpy as np

from fee_econ.arrays import Floats
from fee_econ.data.reading.chunks import label

_WHOLE_FLOAT = re.compile(r"(\d+)\.0")


def id_text(customer: object) -> str:
    """An id as it is hashed: 1001, 1001.0 and " 1001" are all ``"1001"``."""
    text = label(customer).strip()
    whole = _WHOLE_FLOAT.fullmatch(text) if text.endswith(".0") else None
    return whole[1] if whole else text


def buckets(customers: Iterable[object], salt: str) -> Floats:
    """A number in [0, 1) for each id: the same on any machine, and unrelated between salts.

    It is the first 32 bits of the SHA-256 of ``"salt:id"`` in UTF-8, over 2³², so that a platform
    can compute it in SQL or any language.

    Examples
    --------
    >>> buckets([1001, "1001", "ann"], "spring").round(4).tolist()
    [0.4142, 0.4142, 0.8992]
    """
    texts = (f"{salt}:{id_text(customer)}".encode() for customer in customers)
    digests = b"".join(hashlib.sha256(text).digest()[:4] for text in texts)
    return np.frombuffer(digests, ">u4") / 2.0**32
