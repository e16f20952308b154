"""The names of ratings: which mean default or withdrawn, and in which order the others stand."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

# S&P's and Fitch's grades from best to worst, each with Moody's name for it.
_GRADES = "aaa", "aa", "a", "bbb baa", "bb ba", "b", "ccc caa", "cc ca", "c"
_GRADE = {name: place for place, names in enumerate(_GRADES) for name in names.split()}
_NOTCH = {"+": -1, "1": -1, "(high)": -1, "": 0, "2": 0, "-": 1, "3": 1, "(low)": 1}
# A grade, its notch, and the end of a range such as CCC/C or Caa-C.
_AGENCY = re.compile(
    r"([abc]{1,3})([-+123]|\(high\)|\(low\))??((?:[-/_]|to|(?<=ccc|caa))c[ac]{0,2})?"
)
_DEFAULT_WORD = re.compile(r"(in)?default(s|ed)?|def|dflt|ausfall|d[ée]faut")
# On a bank's own scale D may be an ordinary grade, so these count only where no word is used.
_DEFAULT_LETTERS = re.compile(r"[sr]?d(/[sr]?d)*")
_WITHDRAWN = re.compile(
    r"n\.?r\.?|w\.?r\.?|wd|nr/wr|wr/nr|(ratings?)?withdrawn(ratings?)?|withdrawals?|notrated"
    r"|unrated|paidoff|repaid|matured|exit(s|ed)?"
)
# The minus sign, and the hyphens and dashes that typesetting puts in its place.
_DASHES = dict.fromkeys([0x2212, *range(0x2010, 0x2016)], "-")
# In a combined book, this and a number follow the ratings of each further transition matrix.
OF_MATRIX = " of matrix "


def scales_of(ratings: Sequence[str]) -> np.ndarray:
    """For each rating of a combined book, which of its parts' matrices it is from, from 0."""
    marks = [re.findall(rf"{OF_MATRIX}\d+", name) for name in ratings]
    return np.cumsum([0, *(first != second for first, second in itertools.pairwise(marks))])


def plain_name(name: str) -> str:
    """A rating without a footnote's mark, and with an ordinary minus sign."""
    return name.translate(_DASHES).strip().rstrip("*†‡").strip()


def rating_key(name: str) -> str:
    """What two spellings of one rating share, whatever their case and spaces."""
    return "".join(plain_name(name).casefold().split())


def is_withdrawn(name: str) -> bool:
    """Whether it says that a name is no longer rated, as NR and WR do."""
    return _WITHDRAWN.fullmatch(rating_key(name)) is not None


def default_names(names: Sequence[str]) -> list[str]:
    """Those that mean default: a word such as Default, or failing that D, SD and RD."""
    words = [x for x in names if _DEFAULT_WORD.fullmatch(rating_key(x))]
    return words or [x for x in names if _DEFAULT_LETTERS.fullmatch(rating_key(x))]


def agency_rank(name: str) -> tuple[int, int] | None:
    """The grade and the notch of an agency's rating, lower if better; None for any other name."""
    found = _AGENCY.fullmatch(rating_key(name))
    return (_GRADE[found[1]], _NOTCH[found[2] or ""]) if found and found[1] in _GRADE else None


def agency_order(ratings: Sequence[str]) -> list[str] | None:
    """The ratings from best to worst; None unless they are distinct steps of an agency's scale."""
    ranks = {rank: name for name in ratings if (rank := agency_rank(name))}
    keys = set(map(rating_key, ratings))
    # No agency has A1 beside a plain A. A bank that does may rank them either way.
    if len(ranks) < len(ratings) or any(x[-1].isdigit() and x[:-1] in keys for x in keys):
        return None
    return [ranks[rank] for rank in sorted(ranks)]


def find_rating(name: str, among: Sequence[str]) -> str | None:
    """The one that is the same rating: by its spelling, or as CCC/C is CCC and Caa_C is Caa."""
    if name in among:
        return name
    same = [x for x in among if rating_key(x) == rating_key(name)]
    if not same and (rank := agency_rank(name)):
        same = [x for x in among if agency_rank(x) == rank and (_is_range(x) or _is_range(name))]
    return same[0] if len(same) == 1 else None


def folded_notch(name: str, among: Sequence[str]) -> str | None:
    """The one that holds a notch's whole grade: A for A-, Baa for Baa1, and CCC/C for CC."""
    if (rank := agency_rank(name)) is None:
        return None
    holding = [x for x in among if rank[0] in _grades_in(x)]
    # A scale with notches of its own in that grade has no row for the whole of it.
    is_whole = len(holding) == 1 and rating_key(holding[0])[-1].isalpha()
    return holding[0] if is_whole else None


def _grades_in(name: str) -> range:
    """Those that an agency's rating covers, in part or whole: one, or all from a range's first."""
    if (rank := agency_rank(name)) is None:
        return range(0)
    return range(rank[0], len(_GRADES) if _is_range(name) else rank[0] + 1)


def _is_range(name: str) -> bool:
    found = _AGENCY.fullmatch(rating_key(name))
    return bool(found and found[3])
