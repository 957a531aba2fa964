"""Which photos of a folder are trained on, and which are held out.

A data set's own split is used if the names of its folders, or of its lists of files, state one.
"""

import re
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from torch_rcc.errors import RCCError
from torch_rcc.pictures.finding import NOT_A_PICTURE, list_pictures
from torch_rcc.support.terminal import counted
from torch_rcc.training.name_lists import NameList, PhotoIndex, read_list
from torch_rcc.training.recipe import Recipe

_MOST_VALIDATED = 64
_MOST_NAMED_SOURCES = 6
_LEAST_TRAINING_SHARE = 0.1  # of the photos with no role. Fewer have theirs by chance, as in a folder "bullet_train"
_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list")


class Role(Enum):
    """What a photo is for, with the words that say so. A photo that is given several has the first of them."""

    VALIDATION = "val|valid|validation|dev"
    TEST = "tests?|testing|eval|evaluation|holdout|heldout"
    TRAINING = "train|training|trainval"


class Split(NamedTuple):
    """The photos to train on, and those of the others that validate."""

    training: list[Path]
    validation: list[Path]


class _Claim(NamedTuple):
    """A photo's role, and the folder or the list that gives it."""

    role: Role
    source: Path


def split_photos(folder: Path, recipe: Recipe, note: Callable[[str], None]) -> Split:
    """Divide the photos under ``folder``, and ``note`` which are held out."""
    listing = list_pictures(folder, note)
    index = PhotoIndex(listing.files)
    lists = _lists_among(listing.passed[NOT_A_PICTURE], index)
    if not _name_training_photos(lists):  # Vimeo-90K's lists lie beside its folder "sequences"
        wider = _lists_among([*listing.passed[NOT_A_PICTURE], *_files_beside(folder)], index)
        if _name_training_photos(wider):
            lists = wider
    for each in lists.values():
        if each.unmatched:
            lines = counted(len(each.unmatched), "line")
            note(f"{each.path} has {lines} matching no photo, such as {each.unmatched[0]!r}")
    claims = {}
    for path in listing.files:
        listed = [claim for claim, each in lists.items() if path in each.photos]
        if found := [*_claim_of_folders(path, folder), *listed]:
            claims[path] = min(found, key=lambda claim: list(Role).index(claim.role))
    if any(claim.role is not Role.TRAINING for claim in claims.values()):
        return _own_split(folder, listing.files, claims, recipe, note)
    is_divided = recipe.hold_out_every > 1 and len(listing.files) > 1
    held_out = listing.files[:: recipe.hold_out_every][:_MOST_VALIDATED] if is_divided else []
    training = [path for path in listing.files if path not in held_out]
    names = ", ".join(path.relative_to(folder).as_posix() for path in held_out)
    note(f"training on {_photos(training)}, and holding out {names or 'none, so nothing is validated'}")
    return Split(training, held_out)


def _files_beside(folder: Path) -> list[Path]:
    try:
        return sorted(folder.resolve().parent.iterdir())
    except OSError:
        return []


def _own_split(
    folder: Path, paths: list[Path], claims: dict[Path, _Claim], recipe: Recipe, note: Callable[[str], None]
) -> Split:
    def with_role(role: Role) -> list[Path]:
        return [path for path, claim in claims.items() if claim.role is role]

    def described(photos: list[Path]) -> str:
        sources = list(dict.fromkeys(str(claims[path].source if path in claims else folder) for path in photos))
        more = f" and {len(sources) - _MOST_NAMED_SOURCES} more" if len(sources) > _MOST_NAMED_SOURCES else ""
        return f"{_photos(photos)} of {', '.join(sources[:_MOST_NAMED_SOURCES])}{more}"

    training, unclaimed = with_role(Role.TRAINING), [path for path in paths if path not in claims]
    if len(training) < _LEAST_TRAINING_SHARE * len(unclaimed):
        training, unclaimed = sorted(training + unclaimed), []
    held_out = with_role(Role.VALIDATION) + with_role(Role.TEST)
    candidates = with_role(Role.VALIDATION) or held_out
    if not training:
        raise RCCError(
            f"nothing is left to train on, since the data set holds out all {described(held_out)}; "
            "to train on such photos anyway, name their own folder"
        )
    validation = candidates[:: -(-len(candidates) // _MOST_VALIDATED)]
    note(f"training on {described(training)}")
    note(f"holding out {described(held_out)}, and validating on {described(validation)}")
    if unclaimed:
        note(f"leaving out {_photos(unclaimed)} that the data set's split does not name, such as {unclaimed[0]}")
    if recipe.hold_out_every != Recipe.hold_out_every:
        note("hold_out_every has no effect, since the data set has a split of its own")
    return Split(training, validation)


def _photos(paths: list[Path]) -> str:
    return counted(len(paths), "photo")


@cache
def _role_in(name: str) -> Role | None:
    """Return the role that a name such as ``val2017``, ``DIV2K_train_HR`` or ``sep_testlist`` states, if just one."""
    words = [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    patterns = {role: f"({role.value})(sets?|list|data|images)?" for role in Role}
    roles = [role for role in Role if any(re.fullmatch(patterns[role], word) for word in words)]
    return roles[0] if len(roles) == 1 else None


def _claim_of_folders(path: Path, top: Path) -> Iterator[_Claim]:
    """Yield the role of the outermost folder that states one. Those within it may be classes, such as trains."""
    for parent in path.relative_to(top).parents[-2::-1]:
        if role := _role_in(parent.name):
            yield _Claim(role, top / parent)
            return


def _lists_among(paths: list[Path], index: PhotoIndex) -> dict[_Claim, NameList]:
    """Read the text files whose names state a role."""
    lists = {}
    for path in paths:
        if path.suffix.lower() in _LIST_SUFFIXES and (role := _role_in(path.stem)) and path.is_file():
            lists[_Claim(role, path)] = read_list(path, index, partial(_may_have, role, path.absolute().parent))
    return lists


def _may_have(role: Role, top: Path, photo: Path) -> bool:
    """Tell whether no folder between ``top`` and ``photo`` gives it another role."""
    photo = photo.absolute()
    return top not in photo.parents or all(claim.role is role for claim in _claim_of_folders(photo, top))


def _name_training_photos(lists: dict[_Claim, NameList]) -> bool:
    return any(claim.role is Role.TRAINING and each.photos for claim, each in lists.items())
