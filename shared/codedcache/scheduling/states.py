"""The states that an open request passes through."""

from enum import StrEnum


class State(StrEnum):
    """Only requests that are ready or flowing take part in rounds.

    opened, or rewound after a failure ─▶ held ─▶ ready ◀─▶ flowing ─▶ closed
                                                    ▲        │   │
                                                    ├─ paused ◀  │
                                                    └─ lagging ◀─┘
    """

    HELD = "held"
    """It waits for the window, or a moment for others that may open or fail with it."""
    READY = "ready"
    """It waits for its turn on the links."""
    FLOWING = "flowing"
    """Steps of it are on their way."""
    PAUSED = "paused"
    """Its node has all that its reader can use for now."""
    LAGGING = "lagging"
    """Its node has stopped taking the steps that others have taken."""
