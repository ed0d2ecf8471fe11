import pytest

from codedcache.errors import UsageError
from codedcache.tokens import load_token

TOKEN = "0123456789abcdef"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_may_be_saved_by_any_editor(tmp_path, encoding):
    (tmp_path / "token").write_text(f" {TOKEN}\r\n\r\n", encoding)
    assert load_token(None, tmp_path / "token") == TOKEN


@pytest.mark.parametrize(("content", "words"), [("\n", "token is empty"), ("short", "at least 16")])
def test_a_bad_token_file_is_explained(tmp_path, content, words):
    (tmp_path / "token").write_text(content)
    with pytest.raises(UsageError, match=words):
        load_token(None, tmp_path / "token")
