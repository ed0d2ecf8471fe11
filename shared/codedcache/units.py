"""Sizes, speeds and cache shares, as people type them and as we print them.

`kB`, `MB` and `GB` are powers of 1000, and `KiB`, `MiB` and `GiB` powers of 1024. Letter case and
spaces do not matter, and a comma may be the decimal mark. Text with two likely readings is refused.
"""

import re
from fractions import Fraction

from codedcache.errors import UsageError

_PREFIXES = "kmgtp"
_QUANTITY = re.compile(r"\+?(?P<number>[0-9.,][0-9.,'’_ ]*(?:[eE][-+]?[0-9]{1,2})?) ?(?P<unit>.*)")
_SIZE_UNIT = re.compile(r"(?P<prefix>[kmgtp]i?)? ?(?:b|bytes?)?", re.IGNORECASE)
_SPEED_UNIT = re.compile(
    r"(?P<prefix>[kmgtp]i?)? ?(?P<base>bits?|bytes?|b) ?(?P<rate>ps|/ ?s(?:ec)?)?", re.IGNORECASE
)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?P<mark>[.,'_ ])[0-9]{3}(?:(?P=mark)[0-9]{3})*")
_LONGEST_TEXT = 64


def parse_size(text: str) -> int:
    """The bytes in a size such as `2GB`, `2 GiB` or `1,5 GB`. A bare number counts bytes."""
    number, unit = _quantity(text, "size", "2GB or 512 MiB")
    match = _SIZE_UNIT.fullmatch(unit)
    if not match:
        raise UsageError(f"The size {text!r} has no unit that is known; use B, kB, MB, GB or GiB.")
    size = number * _scale(match["prefix"])
    if not match["prefix"] and size.denominator > 1:
        raise UsageError(f"The size {text!r} is not a whole number of bytes; add a unit, as in GB.")
    return int(size)


def parse_speed(text: str) -> float:
    """The bytes a second in a speed such as `50mbit`, `50 Mbit/s`, `50Mbps` or `12MB/s`."""
    number, unit = _quantity(text, "speed", "50Mbit or 12MB/s")
    match = _SPEED_UNIT.fullmatch(unit)
    if not match:
        raise UsageError(
            f"The speed {text!r} does not say bits or bytes; write it like 50Mbit or 12MB/s."
        )
    if not number:
        raise UsageError(f"The speed {text!r} is zero; give one above zero, such as 50Mbit.")
    return float(number * _scale(match["prefix"]) / (8 if _in_bits(text, match) else 1))


def parse_cache(text: str) -> float | int:
    """A share of the library from 0 to 1, as a float, or a size in bytes, as an int."""
    number, unit = _quantity(text, "cache size", "25% or 2GiB")
    if unit == "%":
        if number > 100:
            raise UsageError(f"The cache size {text!r} is more than the library; give 0% to 100%.")
        return float(number / 100)
    if number and not unit:
        raise UsageError(
            f"The cache size {text!r} could be a share or bytes; add a unit, as in 25% or 2GiB."
        )
    return parse_size(text)


def format_size(size: float) -> str:
    """About three digits in binary units, such as `1.50 GiB`."""
    return _format(size, 1024, ("B", "KiB", "MiB", "GiB", "TiB", "PiB"))


def format_speed(speed: float) -> str:
    """Bytes a second in the bits by which links are sold, such as `50.0 Mbit/s`."""
    return _format(8 * speed, 1000, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"))


def _format(value: float, step: int, units: tuple[str, ...]) -> str:
    power = 0
    while round(abs(value)) >= step and power < len(units) - 1:
        value, power = value / step, power + 1
    decimals = (abs(value) < 9.995) + (abs(value) < 99.95) if power else 0
    return f"{value:.{decimals}f} {units[power]}"


def _scale(prefix: str | None) -> int:
    if not prefix:
        return 1
    scale: int = (1024 if len(prefix) == 2 else 1000) ** (_PREFIXES.index(prefix[0].lower()) + 1)
    return scale


def _in_bits(text: str, unit: re.Match[str]) -> bool:
    """A lone `b` is bits only in its usual spelling, `Mbps` or `Mb/s`: to tc, `mbps` is bytes."""
    if unit["base"] != "b" and unit["rate"] != "PS":
        return unit["base"].lower().startswith("bit")
    prefix = unit["prefix"] or ""
    if unit["base"] == "b" and unit["rate"] and prefix[:1] not in ("m", "g", "t", "p"):
        return True
    raise UsageError(
        f"The speed {text!r} could be bits or bytes; write {prefix.title()}bit/s or "
        f"{prefix.title()}B/s."
    )


def _quantity(text: str, noun: str, example: str) -> tuple[Fraction, str]:
    match = _QUANTITY.fullmatch(" ".join(text.split())) if len(text) <= _LONGEST_TEXT else None
    digits = match["number"].strip().replace("’", "'") if match else ""
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        decimal = f"{float(digits.replace(',', '.')):g}"
        raise UsageError(
            f"The comma in the {noun} {text!r} could mark thousands or decimals; "
            f"write {digits.replace(',', '')} or {decimal}."
        )
    number = _number(digits)
    if match is None or number is None:
        raise UsageError(f"{text[:_LONGEST_TEXT]!r} is not a {noun}; write it like {example}.")
    return number, match["unit"]


def _number(digits: str) -> Fraction | None:
    """One point or comma marks the decimals. Any other mark must stand between groups of three."""
    if re.fullmatch(r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?", digits):
        return Fraction(digits.replace(",", "."))
    grouped = _GROUPED.match(digits)
    if not grouped:
        return None
    decimals = digits[grouped.end() :]
    if decimals and (decimals[0] == grouped["mark"] or not re.fullmatch(r"[.,][0-9]+", decimals)):
        return None
    return Fraction(grouped[0].replace(grouped["mark"], "") + decimals.replace(",", "."))
