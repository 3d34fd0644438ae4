"""The names of TIFF files, and the role that their words give: frames, flats, darks or a reference."""

import re
from pathlib import Path

from .series import natural, stem, without_stamps

SUFFIXES = (".tif", ".tiff")
FOLDERS = {
    "frames": "frames",
    "flat": "flats",
    "dark": "darks",
    "reference": "reference",
    "sinogram": "sinogram",
    "angles": "angles.csv",
}
"""What we write into a scan's folder for each array, besides its vectors."""
Words = frozenset[str]

_FILLERS = (
    r"(field|frame|current|image|img|ref|file|stack|beam|scan)s?|before|after|pre|post|start|begin|end|first|last|"
    r"initial|final|mid|middle|repeat|again|extra|new|avg|average|averaged|mean|median|master|raw|data|tiff?|and"
)
"""Words that stand beside a role's without naming a sample."""
_SURE = {
    "dark": r"dark(s|fields?)?|df|di",
    "flat": r"(flat|white|bright)(s|fields?)?|ff|io|ob|openbeam",
    "reference": r"references?",
    "sinogram": r"sinograms?",
    "frames": r"(frame|projection|proj|radio|radiograph|image|shot)s?|data|raw|scan|tomo",
}
_LIKELY = {
    "dark": rf"({_FILLERS})?(dark|drk|dk|offset|bias|black)s?({_FILLERS})?",
    "flat": rf"({_FILLERS})?(flat|flt|white|bright|air|blank)s?({_FILLERS})?",
}
_ADJECTIVES = {"white", "bright", "dark"}
_PROCESSED = (
    r"corr|corrected|norm|normed|normali[sz]ed|subtracted|divided|removed|fielded|applied|processed|"
    r"rec|recon|reconstructed|reconstructions?|previews?|thumbs?|thumbnails?"
)


def is_tiff_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not name.startswith(".")


def listed(folder: Path, pattern: str = "*") -> list[Path]:
    """The TIFF files of a folder in natural order, 9 before 10, without hidden ones."""
    return natural([path for path in folder.glob(pattern) if is_tiff_name(path.name)])


def words(name: str) -> list[str]:
    """In lower case. Digits, marks and capitals part them."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    name = re.sub(r"open[\W_]beam|(?<![a-z])i0(?!\d)", " openbeam ", without_stamps(name))
    return re.findall(r"[^\W\d_]+", name)


def file_words(path: Path) -> Words:
    return frozenset(words(stem(path)))


def sure_role(name: Words) -> str | None:
    return _matching(_SURE, name)


def role(name: Words) -> str | None:
    """A word such as `offset` or `air` has other meanings, so it counts only in a name that says nothing else."""
    sure = sure_role(name)
    if sure not in (None, "frames") or names_a_sample(name):
        return sure
    return _matching(_LIKELY, name) or sure


def names_a_sample(name: Words) -> bool:
    """Whether a word tells neither a role nor when or how the images were taken. Units and tags are too short."""
    known = "|".join([_FILLERS, *_SURE.values(), *_LIKELY.values()])
    return any(len(word) > 2 and not re.fullmatch(known, word) for word in name)


def is_ambiguous(name: Words) -> bool:
    """Whether the role comes from a word that also describes scans, as in offset_scan or whitebeam."""
    plain = any(re.search("dark|drk|flat|flt", word) for word in name)
    return sure_role(name) in (None, "frames") and not plain


def may_be_adjective(name: Words) -> bool:
    """Whether the only word for a role may describe a sample, as in white_oak."""
    return bool(name & _ADJECTIVES) and names_a_sample(name) and sure_role(name - _ADJECTIVES) in (None, "frames")


def is_processed(name: Words) -> bool:
    """Whether the images were made from others, as flat_corrected is."""
    return any(re.fullmatch(_PROCESSED, word) for word in name)


def _matching(patterns: dict[str, str], name: Words) -> str | None:
    return next((key for key, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in name)), None)
