"""A damaged file is either read or refused as bad input; it never ends in another error."""

import gzip
import io
import random

import pandas as pd
import pytest

from pipeline.errors import InputError
from tests.support.reading import read, save

TRIALS = 60
FRAME = pd.DataFrame(
    {
        "store": ["Köln", "Bonn"] * 10,
        "item": list("abcd") * 5,
        "date": pd.date_range("2016-05-01", periods=20),
        "units": range(20),
        "price": 2.5,
    }
)


def saved(kind):
    buffer = io.BytesIO()
    if kind == "parquet":
        FRAME.to_parquet(buffer, compression=None)
    elif kind == "zip":
        FRAME.to_csv(buffer, index=False, compression={"method": "zip", "archive_name": "a.csv"})
    elif kind == "xlsx":
        FRAME.to_excel(buffer, index=False)
    else:
        FRAME.to_csv(buffer, index=False, encoding="utf-16" if kind == "utf16" else "utf-8")
    return gzip.compress(buffer.getvalue(), mtime=0) if kind == "gz" else buffer.getvalue()


def damaged(content, rng):
    at = rng.randrange(len(content))
    return rng.choice(
        [
            content[:at],
            content[:at] + rng.randbytes(1) + content[at + 1 :],
            content[:at] + rng.randbytes(8) + content[at + 8 :],
            content[:at] + content[at + rng.randrange(1, 40) :],
        ]
    )


@pytest.mark.parametrize("kind", ["csv", "utf16", "gz", "zip", "parquet", "xlsx"])
def test_damage_is_bad_input(tmp_path, kind):
    content, rng, messages = saved(kind), random.Random(1), []
    for _ in range(TRIALS):
        try:
            read(save(tmp_path, damaged(content, rng), f"sales.{kind}"))
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > TRIALS / 4
    assert all(f"sales.{kind}" in message and "\n" not in message for message in messages)
