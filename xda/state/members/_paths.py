"""Which files belong to which member, and where their analyses go."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from xda._files import PathLike

Paths: TypeAlias = PathLike | Iterable[PathLike]
Label: TypeAlias = int | str

_LARGEST_NUMBER = 999  # of a member; larger ones are years or dates, which may have gaps


def is_pattern(path: PathLike) -> bool:
    """Whether ``path`` has wildcards, and is not the name of a file as it stands."""
    return bool(re.search(r"[*?[]", str(path))) and not Path(path).expanduser().exists()


def as_list(paths: Paths, argument: str) -> list[Path]:
    """One or several ``paths``, made absolute. Links are not followed."""
    items = [paths] if isinstance(paths, str | os.PathLike) else paths
    items = list(items) if isinstance(items, Iterable) else []
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise TypeError(f"{argument} must be a path, or a list of paths, not {paths!r:.60}.")
    return [Path(os.path.abspath(Path(item).expanduser())) for item in items]


def expanded(paths: Paths, argument: str) -> dict[Path, bool]:
    """Each file that ``paths`` stands for, and whether a pattern found it."""
    found: dict[Path, bool] = {}
    for path in as_list(paths, argument):
        # The working folder's own name may hold brackets.
        here = Path.cwd()
        given = path.relative_to(here) if path.is_relative_to(here) else path
        if not is_pattern(given):
            if path in found:
                raise ValueError(f"{path} is given twice in {argument}. Name each file once.")
            found[path] = False
            continue
        matches = sorted((here / name for name in glob.glob(str(given))), key=_in_number_order)
        if not matches:
            raise FileNotFoundError(f"No file matches {path}. Check the pattern.")
        _check_folders([here / name for name in glob.glob(str(given.parent))], matches)
        found |= dict.fromkeys(matches, True)
    if absent := [path for path in found if not path.exists()]:
        raise FileNotFoundError(f"The file {absent[0]} does not exist. Check {argument}.")
    return found


def _words(path: Path) -> list[str]:
    return re.findall(r"[0-9]+|[^\W\d_]+|.", str(path))


def _in_number_order(path: Path) -> list[str]:
    return [word.zfill(20) if word.isdecimal() else word for word in _words(path)]


def _check_folders(folders: list[Path], files: list[Path]) -> None:
    """A folder that is named like the members' but lacks the file is a run that failed."""
    filled = {file.parent for file in files}
    alike = {re.sub(r"\d+", "0", str(folder)) for folder in filled}
    for folder in folders:
        if folder.is_dir() and folder not in filled and re.sub(r"\d+", "0", str(folder)) in alike:
            raise FileNotFoundError(
                f"{folder} has no file like {files[0].name}. Run that member again, or list the "
                "files to go on without it."
            )


def differences(paths: Sequence[Path]) -> list[list[str]]:
    """The words and numbers of each path that the others do not all share."""
    words = [_words(path) for path in paths]
    if len({len(each) for each in words}) == 1:
        varying = [i for i, column in enumerate(zip(*words, strict=True)) if len(set(column)) > 1]
        return [[each[i] for i in varying] for each in words]
    start, end = _shared_start(words), _shared_start([each[::-1] for each in words])
    return [["".join(each[start : len(each) - end])] for each in words]


def _shared_start(words: list[list[str]]) -> int:
    columns = zip(*words, strict=False)
    return next((i for i, column in enumerate(columns) if len(set(column)) > 1), 0)


def labels(paths: Sequence[Path]) -> list[Label]:
    """What tells the members' ``paths`` apart: a number each if there is one, and else text."""
    if len(paths) == 1:
        return [0]
    parts = differences(paths)
    numbers = [{int(word) for word in part if word.isdecimal()} for part in parts]
    if all(len(each) == 1 for each in numbers) and len(set().union(*numbers)) == len(paths):
        return [each.pop() for each in numbers]
    return ["_".join(part) for part in parts]


def check_numbers(members: Sequence[Label], example: Path) -> None:
    """Refuse a gap in the numbers of the files that a pattern found."""
    numbers = {label for label in members if isinstance(label, int)}
    if not numbers or max(numbers) > _LARGEST_NUMBER:
        return
    if gaps := sorted(set(range(min(numbers), max(numbers))) - numbers):
        raise FileNotFoundError(
            f"The files like {example} are numbered {min(numbers)} to {max(numbers)}, but member "
            f"{gaps[0]} is missing. Run it again, or list the files to go on without it."
        )


def destinations(
    paths: Paths, sources: Sequence[Sequence[Path]], members: Sequence[Label]
) -> list[list[Path]]:
    """Where the copy of each of ``sources[member][kind]`` goes."""
    given, width = as_list(paths, "paths"), len(sources[0])
    if not isinstance(paths, str | os.PathLike):
        if len(given) != width * len(sources):
            raise ValueError(
                f"There are {width * len(sources)} files to write, but paths lists {len(given)}. "
                "Give one for each file, member by member, or give a folder."
            )
        targets = [given[i : i + width] for i in range(0, len(given), width)]
    elif re.search(r"\{.*\}", str(paths)):
        targets = [
            as_list([_filled(str(paths), member, source) for source in own], "paths")
            for member, own in zip(members, sources, strict=True)
        ]
    else:
        if given[0].is_file() or given[0].suffix in (".nc", ".nc4", ".zarr"):
            raise ValueError(
                f"{paths} names one file, and each member needs its own. Give a folder, or a "
                "pattern such as 'analysis_{member}.nc'."
            )
        root = os.path.commonpath([source.parent for own in sources for source in own])
        targets = [[given[0] / source.relative_to(root) for source in own] for own in sources]
    flat = [target for own in targets for target in own]
    if repeated := [target for target in flat if flat.count(target) > 1]:
        raise ValueError(
            f"Several files would be written to {repeated[0]}. Give a pattern that tells them "
            "apart, such as 'analysis/{member}/{name}'."
        )
    return targets


def _filled(pattern: str, member: Label, source: Path) -> str:
    def value(field: re.Match[str]) -> str:
        fields = {"member": member, "name": source.name}
        try:
            return format(fields[field[1]], field[2] or "")
        except (KeyError, ValueError):
            raise ValueError(
                f"Cannot fill in {field[0]} for the member {member!r}. A pattern takes {{member}}, "
                "{member:03d} if the members are numbered, and {name}, the input file's name."
            ) from None

    return re.sub(r"\{([^:}]*)(?::([^}]*))?\}", value, pattern)
