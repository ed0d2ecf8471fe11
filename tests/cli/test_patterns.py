"""The patterns of `--exclude`, against rsync itself."""

import os
import random
import shutil
import subprocess

import pytest

from codedcache.errors import UsageError
from codedcache_cli.sources.patterns import Patterns
from codedcache_cli.sources.walk import finding

PATHS = ["x.tmp", "a/x.tmp", "a/b/c", "b/a", "take1.mov", "cut [draft].mov", "a\\b"]
FOLDERS = ["a", "b", "ab", "[a]"]
FILES = ["a1", "ba", "a b", "a\\b", *"c1Aé-][*?\\!:^"]
TOKENS = [*"aaabbc1///***??", "**", "**", "***", "é", "\\", "\\*", "\\[", "\\a", *"[]-!^: "]
MEMBERS = [*"abc1/]-[!^:\\*é", "a-c", "c-a", "--1", "\\]", "A-\\]", "[:", ":]", "[:nothing:]"]
CLASSES = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit"
MEMBERS += [f"[:{name}:]" for name in CLASSES.split()]


@pytest.mark.parametrize(
    ("patterns", "excluded"),
    [
        (["*.tmp"], ["x.tmp", "a/x.tmp"]),
        (["/*.tmp"], ["x.tmp"]),
        (["a"], ["a/x.tmp", "a/b/c", "b/a"]),
        (["a/"], ["a/x.tmp", "a/b/c"]),
        (["a/**"], ["a/x.tmp", "a/b/c"]),
        (["b/[!a]"], ["a/b/c"]),
        (["**/?"], ["a/x.tmp", "a/b/c", "b/a"]),
        (["take[[:digit:]].mov"], ["take1.mov"]),
        (["*[[]draft[]]*"], ["cut [draft].mov"]),
        (["a[!x]b"], ["a\\b"]),
        (["a\\b"], ["a\\b"]),
        (["a/**/x.tmp"], []),
        (["+ /x.tmp", "- *.tmp"], ["a/x.tmp"]),
        (["*", "!", "c"], ["a/b/c"]),
    ],
)
def test_patterns_exclude_what_they_do_in_rsync(patterns, excluded):
    assert list(filter(Patterns(patterns).protect, PATHS)) == excluded


@pytest.mark.parametrize("pattern", ["cut [draft", "[[:digits:]]", "*\\", "- "])
def test_a_pattern_that_could_protect_nothing_is_refused(pattern):
    with pytest.raises(UsageError, match="of --exclude"):
        Patterns([pattern])


def generated(chance):
    def token():
        if chance.random() < 0.75:
            return chance.choice(TOKENS)
        members = "".join(chance.choices(MEMBERS, k=chance.randint(1, 3)))
        return f"[{chance.choice(['', '', '!', '^'])}{members}]"

    body = "".join(token() for _ in range(chance.choice([1, 1, 2, 2, 3, 3, 4, 5])))
    return chance.choice(["", "", "", "/", "**/"]) + body + chance.choice([*[""] * 5, "/", "/***"])


def rsync(patterns, *arguments):
    """The files that a dry run names, or None if rsync refuses the patterns."""
    command = ["rsync", "-rn8", "--out-format=%n", *(f"--exclude={p}" for p in patterns)]
    done = subprocess.run(
        [*command, *arguments], capture_output=True, env=os.environ | {"LC_ALL": "C"}
    )
    lines = (line.removeprefix("deleting ") for line in os.fsdecode(done.stdout).splitlines())
    files = {line for line in lines if not line.endswith("/") and "cannot delete" not in line}
    return None if done.returncode else files


@pytest.mark.extra
@pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")
def test_generated_patterns_send_and_delete_just_what_rsync_does(tmp_path):
    chance, source, empty = random.Random(1), tmp_path / "source", tmp_path / "empty"
    folders = ["", *(f"{a}/" for a in FOLDERS), "a/a/", "a/b/", "b/ab/", "a/b/a/"]
    paths = {folder + file for folder in folders for file in FILES} | {"ab/a", "ab/b", "b/a"}
    for path in paths:
        (source / path).parent.mkdir(parents=True, exist_ok=True)
        (source / path).touch()
    empty.mkdir()
    telling = 0
    for _ in range(int(os.environ.get("PATTERNS", 300))):
        texts = [generated(chance)]
        if chance.random() < 0.3:
            texts = [chance.choice(["+ ", "+ ", "- "]) + generated(chance), *texts, "?"]
        try:
            patterns = Patterns(texts)
        except UsageError:
            if len(texts) == 1:
                assert rsync(texts, f"{source}/", empty) in (paths, None), texts
            continue
        with finding(str(source), None, patterns) as found:
            assert found.files.keys() == rsync(texts, f"{source}/", empty), texts
        deleted = rsync(texts, "--delete", f"{empty}/", source)
        assert {path for path in paths if not patterns.protect(path)} == deleted, texts
        telling += set() != deleted != paths
    assert telling >= 75
