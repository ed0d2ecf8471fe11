import subprocess
import sys

import pytest

from codedcache.errors import UsageError
from codedcache.units import format_size, format_speed, parse_cache, parse_size, parse_speed


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("2GB", 2_000_000_000),
        ("2 GiB", 2 << 30),
        (" 2\u00a0gib ", 2 << 30),
        ("2g", 2_000_000_000),
        ("512Mi", 512 << 20),
        ("1,5 GB", 1_500_000_000),
        ("1.005GB", 1_005_000_000),
        ("0,125 kB", 125),
        (".5kB", 500),
        ("4096", 4096),
        ("1e6", 1_000_000),
        ("1,048,576 bytes", 1 << 20),
        ("1 024,5 kB", 1_024_500),
        ("1.024,5 kB", 1_024_500),
        ("0", 0),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "speed"),
    [
        ("50mbit", 6_250_000),
        ("50 Mbit/s", 6_250_000),
        ("50MBIT", 6_250_000),
        ("50Mbps", 6_250_000),
        ("50 Mb/s", 6_250_000),
        ("64kbps", 8000),
        ("2,5 Gbit", 312_500_000),
        ("12MB/s", 12_000_000),
        ("12 MBps", 12_000_000),
        ("1 MiB/s", 1 << 20),
    ],
)
def test_speeds_are_in_bytes_a_second(text, speed):
    assert parse_speed(text) == speed


@pytest.mark.parametrize(
    ("text", "cache"),
    [("25%", 0.25), ("25 %", 0.25), ("12,5%", 0.125), ("100%", 1.0), ("1B", 1), ("0", 0)],
)
def test_the_type_of_a_cache_size_tells_a_share_from_bytes(text, cache):
    parsed = parse_cache(text)
    assert (parsed, type(parsed)) == (cache, type(cache))


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_size, "", "not a size"),
        (parse_size, "-2GB", "not a size"),
        (parse_size, "nan", "not a size"),
        (parse_size, "1.2.3GB", "not a size"),
        (parse_size, "1 5GB", "not a size"),
        (parse_size, "9" * 5000, "not a size"),
        (parse_size, "2 Gbit", "unit"),
        (parse_size, "1.5", "whole number"),
        (parse_size, "1,500 GB", "1500 or 1.5"),
        (parse_speed, "50", "bits or bytes"),
        (parse_speed, "50M", "bits or bytes"),
        (parse_speed, "50mbps", "Mbit/s or MB/s"),
        (parse_speed, "50MBPS", "Mbit/s or MB/s"),
        (parse_speed, "0Mbit", "zero"),
        (parse_cache, "25", "share or bytes"),
        (parse_cache, "0.25", "share or bytes"),
        (parse_cache, "101%", "0% to 100%"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_bad_text_is_refused_with_its_cause(parse, text, cause):
    with pytest.raises(UsageError, match=cause):
        parse(text)


@pytest.mark.parametrize(
    ("size", "text"),
    [
        (0, "0 B"),
        (1023, "1023 B"),
        (1536, "1.50 KiB"),
        (2**20 - 1, "1.00 MiB"),
        (10239, "10.0 KiB"),
    ],
)
def test_sizes_print_in_binary_units(size, text):
    assert format_size(size) == text


def test_a_printed_speed_reads_back():
    assert format_speed(6_250_000) == "50.0 Mbit/s"
    assert parse_speed(format_speed(6_250_000)) == 6_250_000


def test_importing_units_does_not_load_numpy():
    check = "import sys, codedcache.units; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
