"""Matplotlib's own font, cut down to Latin letters. Embedding the whole one would take a third of a figure's time."""

import io
from contextlib import suppress
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager

from fcuc_bench.errors import InputError
from fcuc_bench.support.files import write_atomically
from fcuc_bench.support.kernel_cache import cache_folder, file_lock

_WHOLE, _SMALL = "DejaVu Sans", "DejaVuLatin"
_LETTERS = [*range(0x20, 0x7F), *map(ord, "\N{MINUS SIGN}\N{HORIZONTAL ELLIPSIS}")]
# In a font's table of names: its family, full name, PostScript name and preferred family.
_NAME_IDS = 1, 4, 6, 16


def has_own_font() -> bool:
    """Whether the user has chosen one."""
    return any(mpl.rcParams[key] != mpl.rcParamsDefault[key] for key in ("font.family", "font.sans-serif"))


def font_families(names: str) -> list[str]:
    """For `font.family`, in a figure whose text from users is `names`. Each family is looked up for every label."""
    if has_own_font():
        return [*mpl.rcParams["font.family"]]
    return _small_first()[: 1 if names.isascii() else None]


@cache
def _small_first() -> list[str]:
    """Any other letter comes from the whole font."""
    # Without it the figures are the same, and only take longer.
    with suppress(InputError, OSError, RuntimeError):
        if folder := cache_folder("fonts"):
            with file_lock(folder, "font"):
                if not (path := folder / f"{_SMALL}-{mpl.__version__}.ttf").is_file():
                    write_atomically(path, _cut_down())
            font_manager.fontManager.addfont(path)
            return [_SMALL, _WHOLE]
    return [_WHOLE]


def _cut_down() -> bytes:
    from fontTools import subset
    from fontTools.ttLib import TTFont

    font = TTFont(str(font_manager.findfont(_WHOLE)))
    cutter = subset.Subsetter(subset.Options(drop_tables=["FFTM", "GDEF", "GPOS", "GSUB", "MATH"], legacy_kern=True))
    cutter.populate(unicodes=_LETTERS)
    cutter.subset(font)
    for name in font["name"].names:
        if name.nameID in _NAME_IDS:
            name.string = _SMALL
    font.save(buffer := io.BytesIO())
    return buffer.getvalue()
