"""New items that start `like` another, which goes on selling."""

import pandas as pd

from pipeline.errors import InputError
from pipeline.limits import MAX_FACTOR
from pipeline.retail.ingest.replacements import Replacements


def declared_likes(
    items: pd.DataFrame | None, known: pd.Index, heirs: Replacements
) -> pd.DataFrame:
    """The `like` and `like_factor` of the items that have one, indexed by their newest ids.

    Raises InputError for a circle, or an id that is neither `known` nor in the table itself.
    """
    items = pd.DataFrame() if items is None else items
    likes = items.reindex(columns=["like", "like_factor"]).dropna(subset="like")
    likes = likes.astype({"like": object, "like_factor": float}).fillna({"like_factor": 1.0})
    for item, factor in likes["like_factor"].items():
        if not 0 < factor <= MAX_FACTOR:
            raise InputError(
                f"In --items, {item!r} has a like_factor of {factor:g}. It should be above 0 and "
                f"at most {MAX_FACTOR:,}, such as 0.5 for half as much."
            )
    is_own_line = (heirs.newest(likes["like"]) == heirs.newest(likes.index)) & (
        likes["like"] != likes.index
    )
    likes = heirs.inherited(likes[~is_own_line])  # an heir has its forerunner's history anyway
    likes = likes.assign(like=heirs.newest(likes["like"]))
    for item, model in likes["like"].sort_index().items():
        if model not in known and model not in likes.index:
            raise InputError(
                f"In --items, {item!r} is like {model!r}, which has no sales. Write the id as the "
                "sales do, or leave `like` empty."
            )
        line = [item]
        while line[-1] in likes.index and line[-1] not in line[:-1]:
            line.append(likes["like"][line[-1]])
        if line[-1] in line[:-1]:
            raise InputError(
                f"In --items, {' is like '.join(map(repr, line))}, which is a circle. Leave `like` "
                "empty for the one that has sales."
            )
    return likes.set_axis(likes.index.astype(object))


def resolved(likes: pd.DataFrame, sold: pd.Index) -> pd.DataFrame:
    """The likes, each followed to the first item along its line that has `sold`."""
    found = likes.copy()
    while (is_new := ~found["like"].isin(sold) & found["like"].isin(likes.index)).any():
        further = likes.loc[found["like"][is_new]].set_axis(found.index[is_new])
        found.loc[is_new, "like_factor"] *= further["like_factor"]
        found.loc[is_new, "like"] = further["like"]
    return found[found["like"].isin(sold)]
