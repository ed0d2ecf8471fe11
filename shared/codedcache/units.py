"""Sizes, speeds, times and cache shares, as people type them and as we print them.

`kB`, `MB` and `GB` are powers of 1000, and `KiB`, `MiB` and `GiB` powers of 1024. Letter case and
spaces do not matter, and a comma may be the decimal mark. Text with two likely readings is refused.
"""

import re
from datetime import datetime, timedelta
from fractions import Fraction
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache.limits import UNLIMITED

_PREFIXES = "kmgtp"
_QUANTITY = re.compile(r"\+?(?P<number>[0-9.,][0-9.,'’_ ]*(?:[eE][-+]?[0-9]{1,2})?) ?(?P<unit>.*)")
_SIZE_UNIT = re.compile(r"(?P<prefix>[kmgtp]i?)? ?(?:b|bytes?)?", re.IGNORECASE)
_SPEED_UNIT = re.compile(
    r"(?P<prefix>[kmgtp]i?)? ?(?P<base>bits?|bytes?|b) ?(?P<rate>ps|/ ?s(?:ec)?)?", re.IGNORECASE
)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?P<mark>[.,'_ ])[0-9]{3}(?:(?P=mark)[0-9]{3})*")
_TIME = r"([0-9]{1,2})(?:[:.h]?([0-9]{2})(?::00)?|h)? ?(?:([ap])\.?m\.?)?"
_HOURS = re.compile(f"{_TIME} ?(?:[-‐‑‒–—−]|to) ?{_TIME}", re.IGNORECASE)
_SPANS = {
    "s|sec(ond)?s?": 1,
    "min(ute)?s?": 60,
    "h|h(ou)?rs?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
    "y|years?": 365 * 86400,
}
"""The seconds in each unit. A bare `m` could be minutes or months."""
_LONGEST_TEXT = 64
"""The most characters that a quantity may have, and that an error quotes."""
_LEAST_SHARE = 100e3 / 8
"""The lowest rate at which a user may share, in bytes a second: 100 kbit/s."""


class Hours(NamedTuple):
    """A part of each day, in minutes after midnight. It may run past midnight."""

    start: int
    stop: int

    def include(self, minute: int) -> bool:
        if self.start < self.stop:
            return self.start <= minute < self.stop
        return minute >= self.start or minute < self.stop


def parse_hours(text: str) -> Hours:
    """Hours such as `01:00-06:00`, `22-6` or `11pm to 5am`."""
    shown = repr(text[:_LONGEST_TEXT])
    if not (match := _HOURS.fullmatch(" ".join(text.split()))):
        raise UsageError(f"{shown} is not a range of hours; write it like 01:00-06:00.")
    if bool(match[3]) != bool(match[6]):
        raise UsageError(f"The hours {shown} have am or pm at only one end; give it at both.")
    minutes = []
    for hour, minute, half in (match.groups()[:3], match.groups()[3:]):
        total = 60 * int(hour) + int(minute or 0)
        if int(minute or 0) > 59 or not (1 <= int(hour) <= 12 if half else total <= 1440):
            raise UsageError(f"The hours {shown} name a time that no day has; write 01:00-06:00.")
        minutes.append(total % 720 + 720 * (half in "pP") if half else total)
    if minutes[0] % 1440 == minutes[1] or minutes[0] == minutes[1]:
        raise UsageError(f"The hours {shown} end as they begin; leave them out to allow all day.")
    return Hours(*minutes)


def parse_expiry(text: str, now: float) -> float:
    """A time, given as a span from `now` such as `30d`, or as a date such as `2030-06-30`.

    A date alone means the end of that day. Without a zone, the time is this machine's.
    """
    shown, tidy = repr(text[:_LONGEST_TEXT]), " ".join(text.split())
    unknown = UsageError(
        f"{shown} is not a span or a date; write it like 90min, 12h, 30d, 2w, 1y or 2030-06-30."
    )
    if re.match("[0-9]{4}-", tidy):
        try:
            alone = len(tidy) == len("2030-06-30")
            return (datetime.fromisoformat(tidy.upper()) + timedelta(days=alone)).timestamp()
        except (ValueError, OverflowError):
            raise unknown from None
    number, unit = _quantity(text, "span or a date", "30d or 2030-06-30")
    if not (
        seconds := next((s for form, s in _SPANS.items() if re.fullmatch(form, unit.lower())), 0)
    ):
        raise unknown
    return now + float(number * seconds)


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


def parse_share(text: str) -> float:
    """The bytes a second that a user may send to its neighbours: a speed, `unlimited` or `off`."""
    words = {"unlimited": UNLIMITED, "off": 0.0}
    word = text.strip().lower()
    if word in words:
        return words[word]
    if not re.search("[1-9]", word):
        raise UsageError(
            f"{text[:_LONGEST_TEXT]!r} is not a rate to share at; write a speed such as 10Mbit, "
            "unlimited or off."
        )
    speed = min(parse_speed(text), UNLIMITED)
    if speed < _LEAST_SHARE:
        raise UsageError(f"The rate {text!r} is too low to be of use; give at least 100kbit.")
    return speed


def parse_cache(text: str, files: int = 1) -> float | int:
    """A cache size: a share of the library from 0 to 1, as a float, or bytes, as an int.

    `4 files` is the paper's M. It gives the share 4 / `files`, or 1 if the library has fewer.
    """
    number, unit = _quantity(text, "cache size", "25%, 2GiB or 4files")
    if unit.lower() in ("file", "files"):
        return min(float(number / max(files, 1)), 1.0)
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
    """Whether a speed's unit is bits and not bytes. One that could be either is refused.

    A lone `b` is bits only in its usual spelling, `Mbps` or `Mb/s`: to tc, `mbps` is bytes.
    """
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
    """Split text into its number and its unit. `noun` and `example` are for the error."""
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
    """The value of some digits, or None if they are not a number.

    One point or comma marks the decimals. Any other mark must stand between groups of three, as in
    `1.234.567,5`.
    """
    if re.fullmatch(r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?", digits):
        return Fraction(digits.replace(",", "."))
    grouped = _GROUPED.match(digits)
    if not grouped:
        return None
    decimals = digits[grouped.end() :]
    if decimals and (decimals[0] == grouped["mark"] or not re.fullmatch(r"[.,][0-9]+", decimals)):
        return None
    return Fraction(grouped[0].replace(grouped["mark"], "") + decimals.replace(",", "."))
