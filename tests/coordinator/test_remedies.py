"""The table from a failure to what is done about it."""

import pytest

from codedcache.errors import CacheError, DamageError, ShardError, ShortageError, UnavailableError
from codedcache.identity import User
from codedcache.wire.problems import Problem
from codedcache.wire.remedies import Action, remedy_for


@pytest.mark.parametrize(
    ("kind", "node", "remedy"),
    [
        (UnavailableError, "relay", (True, Action.FAIL, None)),
        (ShortageError, "relay", (True, Action.FAIL, None)),
        (UnavailableError, "coordinator", (True, Action.RETRY, None)),
        (CacheError, None, (False, Action.RETRY_WITHOUT_CACHE, None)),
        (DamageError, "2", (False, Action.RETRY_WITHOUT_NEIGHBOUR, User(2))),
        (ShardError, "A", (False, Action.RETRY_WITHOUT_SERVER, 0)),
        (UnavailableError, "P", (False, Action.RETRY_WITHOUT_SERVER, 2)),
        (UnavailableError, "Q", (False, Action.RETRY, None)),
        (DamageError, None, (False, Action.RETRY, None)),
    ],
)
def test_a_failure_has_the_same_remedy_at_both_ends(kind, node, remedy):
    error = kind("It failed.", node=node)
    assert remedy_for(error, "ABP") == remedy
    assert remedy_for(Problem.of(error).exception(), "ABP") == remedy
