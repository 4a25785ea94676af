"""Small random changes to texts and bytes."""

from collections.abc import Sequence
from random import Random
from typing import AnyStr

ODD_TEXT = [
    *"\0\t\n\r\x1a\x1c\x85\"',;|#=\\/.-+:%()[]*e_ ",
    *"\u00a0\u202f\u200b\ufeff\u2028−٣३²½１．％İßſK€年😀",
    *('""', '="', "\r\n", "1e999", "1e-999", "9" * 30, "0" * 400, "nan", "inf", "Total", "#REF!"),
]


def mutated(rng: Random, original: AnyStr, pieces: Sequence[AnyStr]) -> AnyStr:
    """The original after a few insertions, replacements, deletions, repeats or swaps."""
    text = original
    for _ in range(rng.choice([1, 1, 1, 2, 3, 6])):
        start = rng.randint(0, len(text))
        end = start + rng.choice([0, 1, 1, 2, 5, 40])
        head, middle, tail = text[:start], text[start:end], text[end:]
        text = rng.choices(
            [
                head + rng.choice(pieces) + middle + tail,
                head + rng.choice(pieces) + tail,
                head + tail,
                head + middle * rng.choice([2, 3, 300]) + tail,
                middle + head + tail,
                head,
            ],
            [6, 6, 3, 2, 1, 1],
        )[0]
    return text


def damaged(rng: Random, content: bytes) -> bytes:
    """Bytes after a few changes that know nothing of their format."""
    return mutated(rng, content, [rng.randbytes(1), rng.randbytes(4), b"\0" * 4, b"\xff" * 4])
